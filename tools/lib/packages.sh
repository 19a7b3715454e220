# shellcheck shell=bash
# The Debian packages that each tool and each stage of tools/test needs, and how they are installed.
#
#   source tools/lib/packages.sh
#   need_packages demo

# shellcheck source=tools/lib/build.sh
source "$(dirname "${BASH_SOURCE[0]}")/build.sh"
# shellcheck source=tools/lib/unpack.sh
source "$source_root/tools/lib/unpack.sh"

# Asks about the packages that only some systems have, all at once, since apt can be slow.
read_offers() {
    offers=$(LC_ALL=C apt-cache policy libllhttp-{source,dev} libst-dev libtcmalloc-minimal4t64 \
        2>/dev/null |
        awk '/^[^ ]/ { name = $1 } /Candidate: [0-9]/ { print name }') || true
}

is_offered() {
    grep -qxF "$1:" <<<"$offers"
}

# for_each_target PACKAGE...: libraries that are linked for this machine and for AArch64.
for_each_target() {
    echo "$@"
    [[ $host_arch == aarch64 ]] || echo "${@/%/:arm64}"
}

# clang_packages SUFFIX
clang_packages() {
    echo "clang$1 lld$1 llvm$1 libclang-rt$1-dev"
}

# It comes as source under one of two names, or as a library, for which see also unpack.sh.
llhttp_packages() {
    if is_offered libllhttp-source; then
        echo libllhttp-source
    elif is_offered libllhttp-dev || ! has_apt; then
        echo libllhttp-dev
    else
        echo node-llhttp
    fi
}

peer_packages() {
    echo libboost-context-dev libboost-fiber-dev libuv1-dev wrk
    # Debian has dropped State Threads since 13.
    ! is_offered libst-dev || echo libst-dev
}

# packages_for SET: prints names, some of them more than once.
packages_for() {
    case $1 in
    build)
        echo meson ninja-build pkg-config python3 binutils gcc g++ libc6-dev
        clang_packages "$MAIN_LLVM"
        echo "llvm$MAIN_LLVM-dev"
        [[ $host_arch == aarch64 ]] ||
            echo g++-aarch64-linux-gnu qemu-user libc6:arm64 libstdc++6:arm64
        ;;
    demo)
        packages_for build
        llhttp_packages
        echo curl
        ;;
    bench)
        packages_for build
        peer_packages
        for_each_target libboost-context-dev
        echo qemu-user golang-go redis-server libhiredis-dev duktape-dev
        ;;
    quick | asan | tsan)
        packages_for demo
        for_each_target check zlib1g-dev libsqlite3-dev libssl-dev
        echo openssl
        ;;
    # In the main builds a missing package is an error. With these the default build is complete.
    native | aarch64 | default | stress)
        packages_for quick
        peer_packages
        for_each_target libhiredis-dev libcurl4-openssl-dev libpq5 libgc-dev libpcre2-dev libpng-dev
        if is_offered libtcmalloc-minimal4t64; then
            for_each_target libtcmalloc-minimal4t64
        else
            for_each_target libtcmalloc-minimal4
        fi
        echo "clang$OLDEST_LLVM" libomp5 libtool-bin ccache duktape-dev
        echo gdb gdb-multiarch valgrind libc6-dbg strace
        echo redis-server redis-tools postgresql libpq-dev
        echo libboost-dev libev-dev libuv1-dev libzmq3-dev libpython3-dev
        ;;
    lint)
        packages_for native
        echo "clang-format$LINT_LLVM clang-tidy$LINT_LLVM" shellcheck flake8 mypy
        ;;
    kernel)
        packages_for native
        echo qemu-system-arm cpio
        ;;
    torture | torture-full)
        packages_for native
        echo xz-utils
        ;;
    distribution)
        packages_for quick
        clang_packages "$OLDEST_LLVM"
        ;;
    packaging)
        packages_for distribution
        echo git xz-utils cmake abigail-tools mandoc musl-tools
        ;;
    *)
        echo "There is no package set named '$1'." >&2
        return 1
        ;;
    esac
}

# wanted_packages SET...: one to a line.
wanted_packages() {
    local set offers names=
    read_offers
    for set; do
        names+=" $(packages_for "$set")" || return
    done
    tr -s ' ' '\n' <<<"$names" | grep . | sort -u
}

# Prints those of the packages on its input that are not installed. A bare name is a native one.
missing_packages() {
    local installed native package
    native=$(dpkg --print-architecture)
    installed=$(dpkg-query --show --showformat '${db:Status-Status} ${Package}:${Architecture}\n')
    while read -r package; do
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

update_package_lists() {
    if [[ $host_arch != aarch64 ]] && ! dpkg --print-foreign-architectures | grep -qx arm64; then
        echo "Adding the arm64 architecture to dpkg, for the AArch64 libraries."
        as_root dpkg --add-architecture arm64 || return
    fi
    # One broken third-party source fails the update; what follows shows whether that matters.
    as_root apt-get update -qq || echo "apt-get update failed; trying the lists at hand." >&2
    if ! apt-cache show libc6:arm64 >/dev/null 2>&1; then
        echo "apt has no source of arm64 packages. Add one (Ubuntu keeps them in its ports" \
            "archive), and run this again." >&2
        return 1
    fi
}

# install_packages SET...
install_packages() {
    local missing
    mapfile -t missing < <(wanted_packages "$@" | missing_packages)
    ((${#missing[@]} > 0)) || return 0
    echo "Installing the missing packages: ${missing[*]}"
    as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends \
        --no-remove -o DPkg::Lock::Timeout=120 -o Dpkg::Use-Pty=0 "${missing[@]}" >/dev/null
}

# need_packages SET...: without apt the user installs them, and the tool goes on.
need_packages() {
    local wanted
    wanted=$(wanted_packages "$@") || return
    if ! has_apt; then
        echo "This system has no apt, so nothing is installed for you. If a step fails, install"
        echo "your distribution's equivalents of these packages:"
        xargs <<<"$wanted" | fold -s -w 76 | sed 's/^/    /'
        return
    fi
    # The tools that these packages bring, and not a version manager's, which are slow to start.
    PATH=/usr/bin:$PATH
    if [[ -n $(missing_packages <<<"$wanted") ]]; then
        # What the system offers is known only once the lists are there.
        update_package_lists && choose_compilers && install_packages "$@" || return
        wanted=$(wanted_packages "$@")
    fi
    [[ $host_arch != aarch64 ]] || return 0
    if grep -qx libllhttp-dev <<<"$wanted"; then
        unpack_arm64_llhttp || return
    fi
    if grep -qx libomp5 <<<"$wanted"; then
        unpack_arm64_libomp
    fi
}
