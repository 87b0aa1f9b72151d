# shellcheck shell=sh disable=SC2034
# Sourced by the scripts that need Debian or Ubuntu packages: `need_packages NAME...`.

BUILD_PACKAGES="gcc libc6-dev pkg-config libssh-dev"

# Routing daemons live in sbin, which Debian keeps off an ordinary user's PATH.
PATH=$PATH:/usr/sbin:/sbin

say() {
    echo "${0##*/}: $*" >&2
}

die() {
    say "$@"
    exit 1
}

need_cargo() {
    command -v cargo >/dev/null || die "cargo is not on PATH: install Rust first, see https://rustup.rs"
}

# need_rtrtr DIR [OPTION...]: Debian has no RTRTR, so cargo builds it into DIR unless it is on PATH.
need_rtrtr() {
    PATH=$PATH:$1/bin
    command -v rtrtr >/dev/null && return
    say "building RTRTR into $1, once"
    cargo install rtrtr --version 0.3.3 --locked --no-default-features --root "$@"
}

as_root() {
    if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

# Prints those of its arguments that no installed package is or provides.
missing_packages() {
    installed=$(dpkg-query -W -f '${db:Status-Status} ${Package} ${Provides}\n' |
        sed -n 's/^installed //p' | tr -s ' ,' '\n')
    for package; do
        echo "$installed" | grep -qxF -- "$package" || printf '%s ' "$package"
    done
}

need_packages() {
    if ! command -v apt-get >/dev/null; then
        say "this is not Debian or Ubuntu; assuming you have the equivalents of: $*"
        return
    fi
    missing=$(missing_packages "$@")
    [ -n "$missing" ] || return 0
    [ "$(id -u)" = 0 ] || command -v sudo >/dev/null ||
        die "there is no sudo; as root, install these packages: $missing"
    say "installing missing packages, without starting their services: $missing"
    # shellcheck disable=SC2086
    install_packages $missing
}

# The peers' packages start daemons that listen on every address and call public servers.
install_packages() (
    trap 'allow_services; disable_services "$@"' EXIT
    trap 'exit 1' HUP INT TERM
    forbid_services
    as_root apt-get -qq update || say "could not update the package lists; trying the old ones"
    as_root env DEBIAN_FRONTEND=noninteractive apt-get -qq install --no-install-recommends --no-remove "$@" >&2 ||
        die "could not install: $*"
)

POLICY=/usr/sbin/policy-rc.d
POLICY_SAVED=$POLICY.before-vrpd
POLICY_MARK="# Temporary, while vrpd's scripts install packages."

policy_is_ours() {
    grep -qsxF "$POLICY_MARK" "$POLICY"
}

forbid_services() {
    # A run that was killed leaves our policy in place, and the machine's own already saved.
    policy_is_ours && return
    if [ -e "$POLICY" ] || [ -L "$POLICY" ]; then
        as_root mv "$POLICY" "$POLICY_SAVED"
    fi
    printf '#!/bin/sh\n%s\nexit 101\n' "$POLICY_MARK" | as_root tee "$POLICY" >/dev/null
    as_root chmod 755 "$POLICY"
}

allow_services() {
    if policy_is_ours; then
        as_root rm "$POLICY"
    fi
    if [ -e "$POLICY_SAVED" ] || [ -L "$POLICY_SAVED" ]; then
        as_root mv "$POLICY_SAVED" "$POLICY"
    fi
}

# The policy covers only the installation: an enabled unit would still start at the next boot.
disable_services() {
    command -v systemctl >/dev/null || return 0
    for package; do
        [ "$package" != systemd ] || continue
        for unit in $(dpkg-query -L "$package" 2>/dev/null | sed -En 's,.*/systemd/system/([^/@]+\.(service|socket|timer))$,\1,p'); do
            [ "$(systemctl is-enabled "$unit" 2>/dev/null)" = enabled ] || continue
            as_root systemctl --quiet disable "$unit" || say "could not disable $unit: it will start at boot"
        done
    done
}
