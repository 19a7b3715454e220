# shellcheck shell=bash
# Packages that cannot or need not be installed on this machine, and are unpacked under build/.
# It is a part of packages.sh.

# download_into FOLDER FUNCTION: the function prints the packages' names.
download_into() {
    local names
    names=$("$2") && rm -rf "$1" && mkdir -p "$1" &&
        (cd "$1" && xargs apt-get download -qq <<<"$names")
}

# unpack NAME FUNCTION: into $unpacked_root/NAME, unless they are there.
unpack() {
    local folder=${unpacked_root:?}/$1 package
    [[ ! -f $folder/complete ]] || return 0
    # The lists may be gone, or name a version that the archive has replaced.
    if ! download_into "$folder" "$2" 2>/dev/null; then
        update_package_lists && download_into "$folder" "$2" || return
    fi
    for package in "$folder"/*.deb; do
        dpkg-deb --fsys-tarfile "$package" | tar -x -C "$folder" --exclude='*.ko*' || return
    done
    touch "$folder/complete"
}

# needed_by PATTERN PACKAGE...: those of the packages and of all that they need that match.
needed_by() {
    apt-cache depends --recurse --important "${@:2}" | grep -E "^$1"
}

kernel_packages() {
    needed_by 'linux-(image|binary)-[0-9]' linux-image-{cloud-arm64,arm64-16k,virtual}:arm64 &&
        echo busybox-static:arm64
}

unpack_arm64_kernel() {
    if ! has_apt; then
        echo "Without apt, put an AArch64 vmlinuz and a static bin/busybox in $unpacked_root/kernel."
        [[ -d $unpacked_root/kernel ]]
    else
        unpack kernel kernel_packages
    fi
}

arm64_llhttp_packages() {
    needed_by libllhttp libllhttp-dev:arm64
}

# Debian's llhttp for one architecture conflicts with that for another.
unpack_arm64_llhttp() {
    local prefix=$unpacked_root/llhttp/usr
    [[ ! -f $unpacked_root/pkgconfig/libllhttp.pc ]] || return 0
    unpack llhttp arm64_llhttp_packages && mkdir -p "$unpacked_root/pkgconfig" &&
        sed "s|=/usr|=${prefix// /\\\\ }|" "$prefix"/lib/*/pkgconfig/libllhttp.pc \
            >"$unpacked_root/pkgconfig/libllhttp.pc"
}

arm64_libomp_packages() {
    needed_by libomp libomp5:arm64
}

# So does its OpenMP runtime, which has no pkg-config file of its own.
unpack_arm64_libomp() {
    local folder
    [[ ! -f $unpacked_root/pkgconfig/libomp.pc ]] || return 0
    unpack libomp arm64_libomp_packages && mkdir -p "$unpacked_root/pkgconfig" || return
    folder=$(find "$unpacked_root/libomp" -type f -name libomp.so.5 -printf %h -quit)
    ln -sf libomp.so.5 "${folder:?}/libomp.so" &&
        printf '%s\n' 'Name: libomp' 'Description: OpenMP' 'Version: 5' \
            "Libs: -L${folder// /\\ } -lomp" >"$unpacked_root/pkgconfig/libomp.pc"
}

gcc_source_package() {
    echo "gcc-$(gcc -dumpversion | cut -d . -f 1)-source"
}

# GCC's tests have their own licence, so they stay out of the repository.
unpack_gcc_tests() {
    local folder=$unpacked_root/gcc-tests source=$unpacked_root/gcc-source
    local wanted=(gcc.c-torture/execute g++.dg/eh g++.old-deja/g++.eh)
    if ! has_apt; then
        echo "Without apt, copy these from gcc/testsuite in GCC's source to $folder: ${wanted[*]}"
        [[ -d $folder ]]
    elif [[ ! -f $folder/complete ]]; then
        unpack gcc-source gcc_source_package && mkdir -p "$folder" &&
            tar -x -f "$source"/usr/src/gcc-*/gcc-[0-9]*.tar.* -C "$folder" --no-same-owner \
                --strip-components=3 --wildcards "${wanted[@]/#/*/gcc/testsuite/}" &&
            rm -r "$source" && touch "$folder/complete"
    fi
}
