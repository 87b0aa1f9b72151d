//! The seccomp filter. A call that a role does not need fails with `ENOSYS`.

use std::collections::BTreeMap;

use libc::*;
use seccompiler::{
    BackendError, BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition,
    SeccompFilter, SeccompRule,
};

use super::Role;

/// Memory, time, signals, and descriptors that the process has or Landlock lets it open.
#[rustfmt::skip]
const BASIC: &[c_long] = &[
    SYS_read, SYS_readv, SYS_pread64, SYS_write, SYS_writev, SYS_pwrite64, SYS_lseek, SYS_close,
    SYS_openat, SYS_getdents64, SYS_fstat, SYS_newfstatat, SYS_statx, SYS_statfs, SYS_fstatfs,
    SYS_readlinkat, SYS_faccessat, SYS_faccessat2, SYS_getcwd, SYS_fcntl, SYS_dup, SYS_dup3,
    SYS_pipe2, SYS_tee, SYS_memfd_create, SYS_ftruncate, SYS_inotify_init1, SYS_inotify_add_watch,
    SYS_ppoll, SYS_sendmsg, SYS_recvmsg, SYS_sendto, SYS_recvfrom, SYS_shutdown,
    SYS_mmap, SYS_munmap, SYS_mremap, SYS_mprotect, SYS_madvise, SYS_brk, SYS_futex,
    SYS_rt_sigaction, SYS_rt_sigprocmask, SYS_rt_sigreturn, SYS_sigaltstack, SYS_restart_syscall,
    SYS_clock_gettime, SYS_clock_getres, SYS_gettimeofday, SYS_clock_nanosleep, SYS_nanosleep,
    SYS_getpid, SYS_gettid, SYS_getppid, SYS_getuid, SYS_geteuid, SYS_getgid, SYS_getegid,
    SYS_getrandom, SYS_uname, SYS_sysinfo, SYS_sched_yield, SYS_sched_getaffinity,
    SYS_set_robust_list, SYS_set_tid_address, SYS_rseq, SYS_exit, SYS_exit_group,
    #[cfg(target_arch = "x86_64")] SYS_open,
    #[cfg(target_arch = "x86_64")] SYS_stat,
    #[cfg(target_arch = "x86_64")] SYS_lstat,
    #[cfg(target_arch = "x86_64")] SYS_readlink,
    #[cfg(target_arch = "x86_64")] SYS_access,
    #[cfg(target_arch = "x86_64")] SYS_poll,
    #[cfg(target_arch = "x86_64")] SYS_dup2,
    #[cfg(target_arch = "x86_64")] SYS_time,
];
const SOCKET_OPTIONS: &[c_long] =
    &[SYS_getsockopt, SYS_setsockopt, SYS_getsockname, SYS_getpeername];
#[rustfmt::skip]
const WRITE_FILES: &[c_long] = &[
    SYS_mkdirat, SYS_unlinkat, SYS_renameat2, SYS_fsync, SYS_fdatasync, SYS_flock,
    #[cfg(not(target_arch = "riscv64"))] SYS_renameat,
    #[cfg(target_arch = "x86_64")] SYS_mkdir,
    #[cfg(target_arch = "x86_64")] SYS_rmdir,
    #[cfg(target_arch = "x86_64")] SYS_unlink,
    #[cfg(target_arch = "x86_64")] SYS_rename,
];
#[rustfmt::skip]
const SERVE: &[c_long] = &[
    SYS_socket, SYS_bind, SYS_listen, SYS_accept4, SYS_sendfile, SYS_epoll_create1, SYS_epoll_ctl,
    SYS_epoll_pwait, SYS_eventfd2, SYS_setitimer, SYS_getrusage,
    #[cfg(target_arch = "x86_64")] SYS_epoll_wait,
];
/// Landlock decides which programs.
#[rustfmt::skip]
const EXECUTE: &[c_long] = &[
    SYS_execve, SYS_wait4, SYS_waitid, SYS_kill, SYS_tgkill, SYS_prctl, SYS_prlimit64,
    #[cfg(target_arch = "x86_64")] SYS_arch_prctl,
];
#[rustfmt::skip]
const RSYNC: &[c_long] = &[
    SYS_clone, SYS_setpgid, SYS_chdir, SYS_fchdir, SYS_umask, SYS_utimensat, SYS_fchmod,
    SYS_pselect6, SYS_setitimer,
    #[cfg(target_arch = "x86_64")] SYS_select,
    #[cfg(target_arch = "x86_64")] SYS_alarm,
    #[cfg(target_arch = "x86_64")] SYS_pipe,
];
const CONFINE: &[c_long] =
    &[SYS_seccomp, SYS_landlock_create_ruleset, SYS_landlock_add_rule, SYS_landlock_restrict_self];
/// The system's resolver may use any kind of socket.
const RESOLVE: &[c_long] = &[SYS_socket, SYS_bind, SYS_connect, SYS_sendmmsg, SYS_pselect6];
#[rustfmt::skip]
const LAUNCH: &[c_long] = &[
    SYS_getpriority, SYS_setpriority, SYS_fchmodat, SYS_ioctl, SYS_socketpair,
    #[cfg(target_arch = "x86_64")] SYS_chmod,
];

const SOCKET_TYPE: u64 = 0xf;

/// Says whether the kernel enforces it.
pub(super) fn restrict(role: Role) -> bool {
    compile(role).is_ok_and(|program| seccompiler::apply_filter(&program).is_ok())
}

/// The calls that a role may make with any arguments, and whether it may make TCP connections.
fn needs(role: Role) -> (Vec<&'static [c_long]>, bool) {
    match role {
        Role::Launcher => {
            (vec![WRITE_FILES, SERVE, EXECUTE, RSYNC, CONFINE, RESOLVE, LAUNCH], true)
        }
        Role::Server => (vec![SOCKET_OPTIONS, SERVE, EXECUTE], false),
        Role::Opener => (vec![RESOLVE], true),
        Role::Offline => (vec![], false),
        Role::Client => (vec![], true),
        Role::Views => (vec![WRITE_FILES], true),
        #[cfg(feature = "rpki")]
        Role::Validator => (vec![WRITE_FILES, EXECUTE, RSYNC, CONFINE], true),
        #[cfg(feature = "rpki")]
        Role::Rsync => (vec![WRITE_FILES, EXECUTE, RSYNC], true),
    }
}

fn compile(role: Role) -> Result<BpfProgram, BackendError> {
    let masked = |place, mask, value: c_int| {
        let operator = SeccompCmpOp::MaskedEq(mask);
        SeccompCondition::new(place, SeccompCmpArgLen::Dword, operator, value as u64)
    };
    let equal = |place, value| masked(place, u32::MAX.into(), value);
    let only = |condition: Result<_, _>| SeccompRule::new(vec![condition?]);
    let controls = [FIONBIO, FIONREAD, FIOCLEX, TIOCOUTQ, TCGETS];
    // A pair of datagram sockets could send to any local address.
    let pairs = [SOCK_STREAM, SOCK_SEQPACKET].map(|kind| only(masked(1, SOCKET_TYPE, kind)));
    let mut rules = BTreeMap::from([
        (SYS_clone, vec![only(masked(0, CLONE_THREAD as u64, CLONE_THREAD))]),
        (SYS_tgkill, vec![only(equal(0, std::process::id() as c_int))]),
        (SYS_prlimit64, vec![only(equal(0, 0))]),
        (SYS_prctl, vec![only(equal(0, PR_SET_NAME))]),
        (SYS_ioctl, controls.map(|request| only(equal(1, request as c_int))).into()),
        (SYS_socketpair, pairs.into()),
    ]);
    let (mut groups, connects) = needs(role);
    if connects {
        let tcp = |family| {
            SeccompRule::new(vec![equal(0, family)?, masked(1, SOCKET_TYPE, SOCK_STREAM)?])
        };
        rules.insert(SYS_socket, vec![tcp(AF_INET), tcp(AF_INET6)]);
        groups.extend([SOCKET_OPTIONS, &[SYS_connect]]);
    }
    rules.extend(groups.concat().iter().chain(BASIC).map(|&call| (call, vec![])));
    let checked =
        |(call, rules): (_, Vec<_>)| Ok((call, rules.into_iter().collect::<Result<_, _>>()?));
    let rules = rules.into_iter().map(checked).collect::<Result<_, BackendError>>()?;
    let refusal = SeccompAction::Errno(ENOSYS as u32);
    let architecture = std::env::consts::ARCH.try_into()?;
    SeccompFilter::new(rules, refusal, SeccompAction::Allow, architecture)?.try_into()
}
