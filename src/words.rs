//! English for messages.

/// "1 session", "2 sessions", "2 entries".
pub fn counted(count: usize, noun: &str) -> String {
    let stem = noun.strip_suffix('y').filter(|stem| !stem.ends_with(['a', 'e', 'o', 'u']));
    match stem {
        _ if count == 1 => format!("1 {noun}"),
        Some(stem) => format!("{count} {stem}ies"),
        None => format!("{count} {noun}s"),
    }
}

#[test]
fn plurals() {
    let shown =
        [(1, "entry"), (0, "entry"), (2, "router key")].map(|(count, noun)| counted(count, noun));
    assert_eq!(shown, ["1 entry", "0 entries", "2 router keys"]);
}
