# shellcheck shell=sh disable=SC2034,SC2154
# Sourced by the scripts that build packages, after packages.sh. They set $root and $tree.

# read_options KIND ARGUMENT...: sets $binary and $out.
read_options() {
    binary='' out=$root/target/$1
    shift
    while [ $# -gt 0 ]; do
        case $1:$# in
        --binary:1 | --out:1) die "$1 needs a value" ;;
        --binary:*) binary=$2 ;;
        --out:*) out=$2 ;;
        *) die "usage: $0 [--binary PATH] [--out DIR]" ;;
        esac
        shift 2
    done
}

need_binary() {
    if [ -z "$binary" ]; then
        need_cargo
        # shellcheck disable=SC2086
        need_packages $BUILD_PACKAGES
        cargo build --locked --release --manifest-path "$root/Cargo.toml" --target-dir "$root/target"
        binary=$root/target/release/vrpd
    fi
    [ -f "$binary" ] || die "there is no executable $binary"
    binary=$(realpath "$binary")
}

put() {
    directory=$1
    shift
    install -D -m 644 -t "$tree/$directory" "$@"
}

complete_in() {
    mkdir -p "$share/${2%/*}"
    "$binary" completions "$1" >"$share/$2"
}

# fill_tree UNIT_DIRECTORY ZSH_DIRECTORY: what every package installs.
fill_tree() {
    share=$tree/usr/share
    install -D -s "$binary" "$tree/usr/bin/vrpd"
    put etc/vrpd "$root/contrib/vrpd.toml"
    put "$1" "$root"/contrib/systemd/*
    put usr/share/doc/vrpd "$root"/docs/*.* "$root/CHANGELOG.md"
    cat "$root/LICENSE-MIT" "$root/LICENSE-APACHE" >"$share/doc/vrpd/copyright"
    "$binary" manual "$share/man/man1"
    gzip -9n "$share"/man/man?/*
    complete_in bash bash-completion/completions/vrpd
    complete_in fish fish/vendor_completions.d/vrpd.fish
    complete_in zsh "$2/_vrpd"
}
