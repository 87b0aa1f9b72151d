//! Rewriting BER as DER. Registries have published signed objects whose wrapping has indefinite
//! lengths and whose content comes in pieces. Signatures are checked on the result.

use super::der::OCTET_STRING;

const CONSTRUCTED: u8 = 0x20;
const LONG_TAG: u8 = 0x1f;
const INDEFINITE: u8 = 0x80;
const END: [u8; 2] = [0, 0];
const MAX_DEPTH: usize = 16;

/// The first value of the input. Only its lengths and pieces change.
pub fn to_der(mut ber: &[u8]) -> Option<Vec<u8>> {
    let (tag, content) = take(&mut ber, 0)?;
    Some(encode(tag, &content))
}

/// The next value's tag and content, as DER has them.
fn take(input: &mut &[u8], depth: usize) -> Option<(u8, Vec<u8>)> {
    let tag = *input.split_off_first().filter(|&&tag| tag & LONG_TAG != LONG_TAG)?;
    let definite = match *input.split_off_first()? {
        INDEFINITE => None,
        len @ ..INDEFINITE => Some(input.split_off(..usize::from(len))?),
        count => {
            let octets = input.split_off(..usize::from(count - INDEFINITE))?;
            let add = |len: usize, &octet| Some(len.checked_mul(256)? | usize::from(octet));
            Some(input.split_off(..octets.iter().try_fold(0, add)?)?)
        }
    };
    if tag & CONSTRUCTED == 0 {
        return Some((tag, definite?.to_vec()));
    }
    let is_in_pieces = tag == OCTET_STRING | CONSTRUCTED;
    let mut rest = definite.unwrap_or(input);
    let mut content = Vec::new();
    while !(if definite.is_some() { rest.is_empty() } else { rest.starts_with(&END) }) {
        match take(&mut rest, Some(depth + 1).filter(|&depth| depth < MAX_DEPTH)?)? {
            (OCTET_STRING, piece) if is_in_pieces => content.extend(piece),
            _ if is_in_pieces => return None,
            (tag, inner) => content.extend(encode(tag, &inner)),
        }
    }
    if definite.is_none() {
        *input = &rest[END.len()..];
    }
    Some((if is_in_pieces { OCTET_STRING } else { tag }, content))
}

fn encode(tag: u8, content: &[u8]) -> Vec<u8> {
    let len = content.len().to_be_bytes();
    let len = &len[len.iter().take_while(|&&octet| octet == 0).count()..];
    match content.len() {
        short @ ..0x80 => [&[tag, short as u8], content].concat(),
        _ => [&[tag, INDEFINITE + len.len() as u8], len, content].concat(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lengths_become_shortest_and_pieces_are_joined() {
        let ber = [0x30, 0x80, 0x24, 0x80, 4, 1, 7, 4, 0x82, 0, 1, 8, 0, 0, 5, 0, 0, 0];
        assert_eq!(to_der(&ber).unwrap(), [0x30, 6, 4, 2, 7, 8, 5, 0]);
        for len in 0..ber.len() {
            assert_eq!(to_der(&ber[..len]), None, "cut at {len}");
        }
        let deep = [[0x30, 0x80].repeat(1000), END.repeat(1000)].concat();
        for bad in [&[4, 0x80, 0, 0][..], &[0x24, 2, 5, 0], &deep] {
            assert_eq!(to_der(bad), None);
        }
    }
}
