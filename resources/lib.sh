# shellcheck shell=bash
# What the scripts share: installing tools, and the cache of built recipes.

resources=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
cache=${QUOLL_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/quoll}
# Debian leaves mke2fs, depmod and others off an ordinary user's path.
PATH=$PATH:/usr/sbin:/sbin
shopt -s inherit_errexit

say() { echo "${0##*/}: $*" >&2; }
die() { say "$@" && exit 1; }
have() { command -v "$1" >/dev/null; }

as_root() {
    if ((EUID == 0)); then
        "$@"
    else
        have sudo || die "$1 needs root, and there is no sudo; run this as root"
        sudo --preserve-env=DEBIAN_FRONTEND,http_proxy,https_proxy "$@"
    fi
}

# need COMMAND[:PACKAGE]...: installs the packages whose command (or absolute path) is missing.
need() {
    local item tools=() packages=()
    for item; do
        have "${item%:*}" || [[ $item == /* && -e ${item%:*} ]] && continue
        tools+=("${item%:*}") packages+=("${item#*:}")
    done
    ((${#tools[@]})) || return 0
    have apt-get || die "missing: ${tools[*]}; install them (Debian's packages: ${packages[*]})"
    say "installing ${packages[*]}"
    mkdir -p "$cache"
    (
        # Guests are built in the background, and apt does not wait for all its locks.
        flock 9
        # One unreachable source should not stop us; the install fails if it matters.
        as_root apt-get -qq update >&2 || true
        DEBIAN_FRONTEND=noninteractive as_root apt-get -qq -o DPkg::Lock::Timeout=300 \
            install -y --no-install-recommends "${packages[@]}" >/dev/null
    ) 9>"$cache/install.lock"
}

# recipe NAME [ARG...]: prints the folder that recipes/NAME/build fills, building it if need be.
# The folder is named for the recipe's text and arguments, so a change to either makes a new one.
recipe() (
    name=$1 && shift
    key=$({ cat "$resources/recipes/common.sh" "$resources/recipes/$name"/* && echo "$*"; } | sha256sum)
    folder=$cache/$name-${key:0:12}
    if [[ ! -d $folder ]]; then
        mkdir -p "$cache"
        exec 9>"$cache/$name.lock" && flock 9
    fi
    if [[ ! -d $folder ]]; then
        say "building ${folder##*/}"
        rm -rf "$folder.part" && mkdir "$folder.part" && cd "$folder.part" || exit
        "$resources/recipes/$name/build" "$@" >&2 </dev/null || die "the recipe '$name' failed"
        mv "$folder.part" "$folder"
    fi
    echo "$folder"
)

# Prints the folder of an unpacked kernel: 6.1, 6.12 or 6.12-cloud.
kernel() {
    case $1 in
    6.1) recipe kernel linux-image-amd64 ;;
    6.12 | 6.12-cloud) recipe kernel "linux-image-$1-amd64" ;;
    *) die "no kernel '$1'; there are 6.1, 6.12 and 6.12-cloud" ;;
    esac
}

# Prints the path of QEMU 10 or later: the system's, or else a private copy of Debian's.
# Under 7.2, nested guests lose XSAVE and hardware breakpoints.
qemu() {
    local folder
    if [[ $(qemu-system-x86_64 -version 2>/dev/null) == *'version '[1-9][0-9].* ]]; then
        command -v qemu-system-x86_64
    else
        folder=$(recipe qemu)
        echo "$folder/qemu-system-x86_64"
    fi
}
