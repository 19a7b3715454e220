# shellcheck shell=bash
# The Debian 12 packages that each tool needs, and the function that installs them.
#
#   source tools/lib/packages.sh
#   need_packages demo|test|bench

base_packages=(meson ninja-build pkg-config python3 binutils gcc g++ libc6-dev
    clang-19 lld-19 llvm-19 libclang-rt-19-dev)

# For each tool: what runs on this machine, then the libraries that are linked for every target.
demo_packages=(curl node-llhttp)
demo_libraries=()

test_packages=("${demo_packages[@]}"
    clang-14 lld-14 llvm-14 libclang-rt-14-dev gcc-12 g++-12
    clang-format-19 clang-tidy-19 shellcheck flake8 mypy
    git xz-utils cmake abigail-tools mandoc
    gdb gdb-multiarch valgrind libc6-dbg strace
    openssl wrk redis-tools
    libboost-context-dev libboost-fiber-dev libst-dev libuv1-dev)
test_libraries=(check zlib1g-dev libsqlite3-dev libssl-dev libhiredis-dev libcurl4-openssl-dev)

bench_packages=(qemu-user wrk golang-go libboost-fiber-dev libst-dev libuv1-dev)
bench_libraries=(libboost-context-dev)

# To build for AArch64 and run the result, on any other machine.
cross_packages=(crossbuild-essential-arm64 qemu-user libc6:arm64 libstdc++6:arm64)

packages_for() {
    local packages libraries
    case $1 in
    demo) packages=("${demo_packages[@]}") libraries=("${demo_libraries[@]}") ;;
    test) packages=("${test_packages[@]}") libraries=("${test_libraries[@]}") ;;
    bench) packages=("${bench_packages[@]}") libraries=("${bench_libraries[@]}") ;;
    *)
        echo "There is no package set named '$1'." >&2
        return 1
        ;;
    esac
    printf '%s\n' "${base_packages[@]}" "${packages[@]}" "${libraries[@]}"
    if [[ $(uname -m) != aarch64 ]]; then
        printf '%s\n' "${cross_packages[@]}" "${libraries[@]/%/:arm64}"
    fi
}

is_debian_12() {
    grep -qx 'ID=debian' /etc/os-release 2>/dev/null && grep -qx 'VERSION_ID="12"' /etc/os-release
}

# Prints those of its arguments that are not installed. A bare name means the native package.
missing_packages() {
    local installed native package
    native=$(dpkg --print-architecture)
    installed=$(dpkg-query --show --showformat '${db:Status-Status} ${Package}:${Architecture}\n')
    for package; do
        grep -qxF -e "installed $package" -e "installed $package:$native" \
            -e "installed $package:all" <<<"$installed" || echo "$package"
    done
}

as_root() {
    if ((EUID == 0)); then
        "$@"
    elif command -v sudo >/dev/null; then
        sudo "$@"
    else
        echo "This needs root, and there is no sudo. Run as root: $*" >&2
        return 1
    fi
}

install_packages() {
    echo "Installing the missing packages: $*"
    if [[ $* == *:arm64* ]] && ! dpkg --print-foreign-architectures | grep -qx arm64; then
        echo "Adding the arm64 architecture to dpkg, for the AArch64 libraries."
        as_root dpkg --add-architecture arm64 || return
    fi
    # One broken third-party source fails the update; the install shows whether that matters.
    as_root apt-get update -qq || echo "apt-get update failed; trying the lists at hand." >&2
    as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends \
        --no-remove -o DPkg::Lock::Timeout=120 -o Dpkg::Use-Pty=0 "$@" >/dev/null
}

# Package names differ elsewhere, so there the user installs them and the tool goes on.
need_packages() {
    local list wanted missing
    list=$(packages_for "$1") || return
    mapfile -t wanted <<<"$list"
    if ! is_debian_12; then
        echo "This is not Debian 12, so nothing is installed for you. If a step fails, install"
        echo "your distribution's equivalents of these packages:"
        echo "${wanted[*]}" | fold -s -w 76 | sed 's/^/    /'
        return
    fi
    # The tools that these packages bring, and not a version manager's, which are slow to start.
    PATH=/usr/bin:$PATH
    mapfile -t missing < <(missing_packages "${wanted[@]}")
    if ((${#missing[@]} > 0)); then
        install_packages "${missing[@]}"
    fi
}
