//! The last defence against a loop that is stuck: a timer that starts the program anew in the same
//! process.

use std::ffi::{CString, OsString, c_char, c_int};
use std::io::Write;
use std::net::{IpAddr, Ipv6Addr};
use std::os::unix::ffi::OsStringExt;
use std::ptr::{null, null_mut};
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicU32};
use std::{env, io};

/// Ticks are counted, not timed, so a process that was stopped or suspended is not taken for stuck.
pub const PATIENCE_SECONDS: u32 = 5;
/// Set for the new program, to the address of the router whose turn it was.
const VARIABLE: &str = "VRPD_STUCK_AT";
const SETTING_LEN: usize = 64;

static TICKS: AtomicU32 = AtomicU32::new(0);
static PEER: [AtomicU32; 4] = [const { AtomicU32::new(0) }; 4];
static SETTING: [AtomicU8; SETTING_LEN] = [const { AtomicU8::new(0) }; SETTING_LEN];
/// The arguments and the environment, as lists of addresses that end in null.
static COMMAND: OnceLock<[Vec<usize>; 2]> = OnceLock::new();

/// The timer runs until this is dropped.
pub struct Watchdog(());

impl Watchdog {
    pub fn start() -> io::Result<Watchdog> {
        let settings = env::vars_os().filter(|(name, _)| name != VARIABLE);
        let settings = settings.map(|(name, value)| [name, value].join("=".as_ref()));
        COMMAND.get_or_init(|| {
            let own = SETTING.as_ptr() as usize;
            let environment = settings.map(leak).chain([own, 0]).collect();
            [env::args_os().map(leak).chain([0]).collect(), environment]
        });
        // SAFETY: the structure is plain C data, and the handler is async-signal-safe. With
        // SA_NODEFER the new program does not start with the signal blocked.
        let outcome = unsafe {
            let mut action: libc::sigaction = std::mem::zeroed();
            action.sa_sigaction = on_tick as extern "C" fn(c_int) as usize;
            action.sa_flags = libc::SA_RESTART | libc::SA_NODEFER;
            libc::sigaction(libc::SIGALRM, &action, null_mut())
        };
        if outcome != 0 {
            return Err(io::Error::last_os_error());
        }
        set_timer(1);
        Ok(Watchdog(()))
    }

    /// Call in every round. A tick interrupts the loop's wait, so there is one each second.
    pub fn feed(&self) {
        TICKS.store(0, Relaxed);
    }
}

impl Drop for Watchdog {
    fn drop(&mut self) {
        set_timer(0);
    }
}

/// Records whose turn it is.
pub fn note_peer(peer: Option<IpAddr>) {
    let bits = match peer {
        Some(IpAddr::V4(address)) => address.to_ipv6_mapped().to_bits(),
        Some(IpAddr::V6(address)) => address.to_bits(),
        None => 0,
    };
    for (place, word) in PEER.iter().rev().enumerate() {
        word.store((bits >> (32 * place)) as u32, Relaxed);
    }
}

/// If the watchdog has started this program: the router whose turn it was, if any.
pub fn stuck_at() -> Option<Option<IpAddr>> {
    let address: IpAddr = env::var(VARIABLE).ok()?.parse().ok()?;
    Some((!address.is_unspecified()).then(|| address.to_canonical()))
}

fn leak(text: OsString) -> usize {
    CString::new(text.into_vec()).unwrap_or_default().into_raw() as usize
}

fn set_timer(seconds: libc::time_t) {
    let period = libc::timeval { tv_sec: seconds, tv_usec: 0 };
    let timer = libc::itimerval { it_interval: period, it_value: period };
    // SAFETY: the call reads one structure.
    unsafe { libc::syscall(libc::SYS_setitimer, libc::ITIMER_REAL, &timer, null::<c_int>()) };
}

/// It neither allocates nor locks.
extern "C" fn on_tick(_: c_int) {
    let is_stuck = TICKS.fetch_add(1, Relaxed) >= PATIENCE_SECONDS;
    let Some([arguments, environment]) = COMMAND.get().filter(|_| is_stuck) else { return };
    let bits = PEER.iter().fold(0, |bits, word| bits << 32 | u128::from(word.load(Relaxed)));
    let mut setting = [0; SETTING_LEN];
    let _ = write!(&mut setting[..], "{VARIABLE}={}", Ipv6Addr::from_bits(bits));
    SETTING.iter().zip(setting).for_each(|(place, byte)| place.store(byte, Relaxed));
    set_timer(0);
    let list = |addresses: &[usize]| addresses.as_ptr().cast::<*const c_char>();
    // SAFETY: both lists hold C strings that are never freed, and end in null.
    unsafe {
        libc::execve(c"/proc/self/exe".as_ptr(), list(arguments), list(environment));
        libc::_exit(70);
    }
}
