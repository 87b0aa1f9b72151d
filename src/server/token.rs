use mio::Token;

/// What an event is about. The kind takes the token's low three bits, and a slab key the rest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Key {
    Session(usize),
    Listener(usize),
    Child(usize),
    StatusListeners,
    StatusClient(usize),
    Signals,
}

impl From<Key> for Token {
    fn from(key: Key) -> Token {
        Token(match key {
            Key::Session(at) => at << 3,
            Key::Listener(at) => at << 3 | 1,
            Key::Child(at) => at << 3 | 2,
            Key::StatusListeners => 3,
            Key::StatusClient(at) => at << 3 | 4,
            Key::Signals => 5,
        })
    }
}

impl From<Token> for Key {
    fn from(Token(token): Token) -> Key {
        let at = token >> 3;
        match token & 7 {
            0 => Key::Session(at),
            1 => Key::Listener(at),
            2 => Key::Child(at),
            3 => Key::StatusListeners,
            4 => Key::StatusClient(at),
            _ => Key::Signals,
        }
    }
}
