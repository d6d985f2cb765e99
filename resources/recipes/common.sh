# shellcheck shell=bash
# What the recipes share. A recipe runs in the empty folder that it is to fill.

set -euo pipefail
# shellcheck source=resources/lib.sh
source "$(dirname "${BASH_SOURCE[0]}")/../lib.sh"

suite=bookworm
keyring=/usr/share/keyrings/debian-archive-keyring.gpg
apt_state=$cache/apt

# mmdebstrap does not read apt's configuration, so give it apt's proxy.
if have apt-config; then
    eval "$(apt-config shell http_proxy Acquire::http::Proxy)"
    export http_proxy
fi

# Prints the URI that this machine's apt uses for the Debian archive with the given label.
configured_mirror() {
    # shellcheck disable=SC2016 # apt expands this itself
    apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' "Label: $1" | sed -n 1p
}

# Prints apt sources for the suite: from this machine's mirrors on Debian, else mmdebstrap's.
debian_sources() {
    local main security scratch
    # A fresh machine has no package lists yet, and it is they that tell whose a mirror is.
    [[ -n $(apt-get indextargets) ]] || as_root apt-get -qq update >&2
    main=$(configured_mirror Debian) security=$(configured_mirror Debian-Security)
    if [[ -z $main || -z $security ]]; then
        need mmdebstrap
        scratch=$(mktemp -d)
        mmdebstrap --quiet --mode=chrootless --variant=extract --include=base-files \
            --keyring="$keyring" "$suite" "$scratch" >&2
        main=$(grep -m 1 " $suite main" "$scratch/etc/apt/sources.list" | grep -o '[a-z]*://[^ ]*')
        security=$(grep " $suite-security " "$scratch/etc/apt/sources.list" | grep -o '[a-z]*://[^ ]*')
        rm -rf "$scratch"
    fi
    printf "deb [arch=amd64 signed-by=$keyring] %s %s main\n" \
        "$main" "$suite" "$security" "$suite-security" "$main" "$suite-backports"
}

# An apt with state of its own, so that Debian's packages can be had without installing them.
private_apt() {
    "$1" -q=2 -o Dir::Etc::SourceList="$apt_state/sources.list" -o Dir::Etc::SourceParts=/dev/null \
        -o Dir::Etc::Preferences=/dev/null -o Dir::Etc::PreferencesParts=/dev/null -o APT::Default-Release= \
        -o Dir::State="$apt_state" -o Dir::State::Lists="$apt_state/lists" -o Dir::State::Status=/dev/null \
        -o Dir::Cache="$apt_state" -o Dir::Cache::Archives="$PWD/debs" -o Debug::NoLocking=true \
        -o APT::Sandbox::User="$(id -un)" -o Acquire::Languages=none -o Acquire::Retries=3 "${@:2}"
}

update_package_lists() (
    have apt-get || die "missing: apt-get and dpkg, which fetch Debian's kernels and busybox"
    need "$keyring:debian-archive-keyring"
    mkdir -p "$apt_state/lists/partial"
    exec 9>"$cache/apt.lock" && flock 9
    [[ -z $(find "$apt_state" -maxdepth 1 -name fresh -mmin -60) ]] || exit 0
    debian_sources >"$apt_state/sources.list"
    # The system's hooks would act on the system's own lists.
    private_apt apt-get -c <(echo '#clear APT::Update;') update --error-on=any
    touch "$apt_state/fresh"
)

# unpack FOLDER PACKAGE: puts the files of one of Debian's packages in a folder.
unpack() {
    update_package_lists
    private_apt apt-get download "$2"
    dpkg -x ./*.deb "$1"
    rm ./*.deb
}

# unpack_with_dependencies FOLDER PACKAGE...: the same, with all that the packages depend on.
unpack_with_dependencies() {
    local package
    update_package_lists
    mkdir -p debs/partial
    private_apt apt-get install --download-only --no-install-recommends -y "${@:2}"
    for package in debs/*.deb; do
        dpkg -x "$package" "$1"
    done
    rm -r debs
}

# Starts an initramfs in ./root, with busybox and a link for each of its commands.
start_initramfs() {
    local command
    unpack busybox busybox-static
    mkdir -p root/{bin,dev,etc,proc,sys,tmp}
    mv busybox/bin/busybox root/bin/ && rm -r busybox
    for command in $(root/bin/busybox --list); do
        [[ -e root/bin/$command ]] || ln -s busybox "root/bin/$command"
    done
}

# add_modules KERNEL MODULE...: copies modules and what they need, named in loading order.
# They are stored unpacked, as is the initramfs: unpacking is slow on an emulated processor.
add_modules() {
    local file name number=100
    need modprobe:kmod xz:xz-utils
    mkdir root/modules
    modprobe -C /dev/null -d "$1" -S "$(ls "$1/lib/modules")" --show-depends -a "${@:2}" |
        awk '$1 == "insmod" && !seen[$2]++ { print $2 }' |
        while read -r file; do
            name=${file##*/} number=$((number + 1))
            xz -dcf "$file" >"root/modules/$number-${name%.xz}"
        done
}

# Packs ./root into ./initrd.
finish_initramfs() {
    need cpio
    (cd root && find . | sort | cpio --create --format=newc --owner=0:0 --quiet) >initrd
    rm -r root
}
