# shellcheck shell=bash
# Build folders under build/, one for each use, so that no tool changes another's options.
#
#   source tools/lib/build.sh
#   configure_build demo-aarch64 aarch64 "clang$MAIN_LLVM" -Dtests=disabled
#   compile_build demo-aarch64 examples/generator
#   run_on aarch64 "$build_root/demo-aarch64/examples/generator"

# shellcheck source=tools/lib/compilers.sh
source "$(dirname "${BASH_SOURCE[0]}")/compilers.sh"

source_root=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
build_root=$source_root/build
unpacked_root=$build_root/unpacked
host_arch=$(uname -m)
# A cross build names no compiler for the plugin, so Meson compiles that through ccache.
export CCACHE_DIR=$build_root/ccache

# The architectures that this machine can build for and run, its own first.
architectures=("$host_arch")
if [[ $host_arch != aarch64 ]]; then
    architectures+=(aarch64)
fi

# emulator_for ARCH: prints the command that runs such a program here, if it takes one.
emulator_for() {
    if [[ $1 != "$host_arch" ]]; then
        echo "qemu-$1"
    fi
}

# run_on ARCH PROGRAM [ARGUMENT...]
run_on() {
    local emulator
    emulator=$(emulator_for "$1")
    ${emulator:+"$emulator"} "${@:2}"
}

# quietly LOG COMMAND...: shows the output only if the command fails.
quietly() {
    mkdir -p "$(dirname "$1")"
    if ! "${@:2}" >"$1" 2>&1; then
        cat "$1" >&2
        return 1
    fi
}

# cross_file ARCH COMPILER: prints its path. Another Clang's is derived from Clang 19's.
cross_file() {
    local committed=$source_root/cross/$1-${2%-*}.ini derived=$build_root/$1-$2.ini
    if [[ $2 == clang-19 || $2 == gcc ]]; then
        echo "$committed"
        return
    fi
    # Meson reconfigures whenever a cross file is touched.
    sed "s/-19/${2#clang}/g" "$committed" >"$derived.new"
    cmp -s "$derived.new" "$derived" || cp "$derived.new" "$derived"
    rm "$derived.new"
    echo "$derived"
}

# configure_build NAME ARCH COMPILER [MESON OPTION...]
# COMPILER is gcc, clang or clang-N. A folder with the same settings is kept.
configure_build() {
    local folder=$build_root/$1 arch=$2 compiler=$3 options=("${@:4}") compilers=() settings
    mkdir -p "$build_root"
    if [[ $arch == "$host_arch" ]]; then
        local cxx=${compiler/clang/clang++}
        # With LTO the archiver reads the compiler's own format, so their versions must agree.
        local ar=${compiler/gcc/gcc-ar}
        compilers=("CC=$compiler" "CXX=${cxx/gcc/g++}" "AR=${ar/clang/llvm-ar}")
    else
        options+=(--cross-file "$(cross_file "$arch" "$compiler")")
        [[ ! -d $unpacked_root/pkgconfig ]] || options+=(-Dpkg_config_path="$unpacked_root/pkgconfig")
    fi
    settings="$source_root ${compilers[*]} ${options[*]}"
    if [[ -f $folder/settings && $(<"$folder/settings") == "$settings" ]]; then
        return
    fi
    rm -rf "${build_root:?}/${1:?}"
    quietly "$build_root/logs/$1-setup.log" \
        env "${compilers[@]}" meson setup "$folder" "$source_root" "${options[@]}" || return
    echo "$settings" >"$folder/settings"
}

# compile_build NAME [NINJA TARGET...]
compile_build() {
    quietly "$build_root/logs/$1-compile.log" ninja -C "$build_root/$1" "${@:2}"
}

# configure_main_build ARCH: everything, with the main compiler, in build/main-ARCH.
configure_main_build() {
    local benchmarks=disabled
    if [[ $1 == "$host_arch" ]]; then
        benchmarks=auto # Go is large, and only tools/bench installs it.
    fi
    configure_build "main-$1" "$1" "clang$MAIN_LLVM" -Dwerror=true \
        -D{hardened,plugin,hooks,openssl,tests,slow_tests,examples,man}=enabled \
        -Dbenchmarks="$benchmarks"
}
