# The script `build` beside this file fills the tree and sets the version.
%global debug_package %{nil}
%global __os_install_post %{nil}
%global _build_id_links none
%global _binary_payload w6.gzdio

Name: vrpd
Version: %{vrpd_version}
Release: 1%{?dist}
Summary: RPKI-to-Router cache
License: MIT OR Apache-2.0
Requires(pre): /usr/sbin/useradd
Recommends: ca-certificates, rsync

%description
Feeds a validator's output to thousands of routers.

%install
cp -a %{tree}/. %{buildroot}

%pre
getent passwd vrpd >/dev/null ||
    useradd --system --user-group --home-dir /var/lib/vrpd --no-create-home --shell /sbin/nologin vrpd

%post
# The service is neither enabled nor started: it has to be configured first.
if [ -d /run/systemd/system ]; then
    systemctl daemon-reload || true
    [ "$1" = 1 ] || systemctl try-restart vrpd.service || true
fi

%preun
if [ "$1" = 0 ] && [ -d /run/systemd/system ]; then
    systemctl disable --now vrpd.socket vrpd.service || true
fi

%files
%dir /etc/vrpd
%config(noreplace) /etc/vrpd/vrpd.toml
/usr/bin/vrpd
/usr/lib/systemd/system/*
%doc /usr/share/doc/vrpd
/usr/share/man/man?/*
/usr/share/bash-completion/completions/vrpd
/usr/share/fish/vendor_completions.d/vrpd.fish
/usr/share/zsh/site-functions/_vrpd
