//! Public keys as routers print them and people paste them, brought into OpenSSH's one-line form.

use base64::prelude::{BASE64_STANDARD, Engine};
use bcder::decode::{Constructed, DecodeError, Source};
use bcder::{BitString, Mode, Oid, Tag};

use super::PublicKey;

const RSA_OID: &[u8] = &[42, 134, 72, 134, 247, 13, 1, 1, 1];
const ED25519_OID: &[u8] = &[43, 101, 112];
const CURVES: [(&[u8], &str); 3] = [
    (&[42, 134, 72, 206, 61, 3, 1, 7], "nistp256"),
    (&[43, 129, 4, 0, 34], "nistp384"),
    (&[43, 129, 4, 0, 35], "nistp521"),
];

/// Each key as one line, or why it is none, with the number of the line on which it starts.
pub fn entries(text: &str) -> Vec<(usize, Result<String, String>)> {
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let mut lines = (1..).zip(text.lines().map(str::trim)).peekable();
    let mut entries = Vec::new();
    let mut follows_options = false;
    while let Some((number, line)) = lines.next() {
        let count = entries.len();
        if let Some(label) = marker(line, "BEGIN ") {
            let is_inside = |(_, line): &(usize, &str)| {
                marker(line, "END ").or(marker(line, "BEGIN ")).is_none() && !has_kind(line)
            };
            let body = Vec::from_iter(
                std::iter::from_fn(|| lines.next_if(is_inside)).map(|(_, line)| line),
            );
            let is_ended = lines.next_if(|(_, line)| marker(line, "END ").is_some()).is_some();
            let key =
                if is_ended { block(label, &body) } else { Err("its END line is missing".into()) };
            entries.push((number, key));
        } else if has_kind(line) {
            let mut whole = line.to_owned();
            while let Some((_, more)) = lines.next_if(|(_, next)| continues(&whole, next)) {
                whole += if whole.split(' ').next_back().is_some_and(is_kind) { " " } else { "" };
                whole += more;
            }
            entries.push((number, Ok(whole)));
        } else if !line.is_empty() && !line.starts_with('#') {
            while lines
                .next_if(|(_, line)| marker(line, "BEGIN ").is_none() && !has_kind(line))
                .is_some()
            {}
            entries.push((number, Err(unknown_form(line).into())));
        }
        if let Some((_, entry)) = entries.get_mut(count) {
            let is_options = entry.is_err() && line.contains("=\"");
            if std::mem::replace(&mut follows_options, is_options) {
                *entry = Err("it would lose the options above it; put them on its own line".into());
            }
        }
    }
    entries
}

pub fn is_kind(word: &str) -> bool {
    ["ssh-", "ecdsa-", "sk-"].iter().any(|start| word.starts_with(start))
}

fn has_kind(line: &str) -> bool {
    let is_header = line.split(' ').next().is_some_and(|first| first.ends_with(':'));
    !line.starts_with('#') && !is_header && line.split_whitespace().any(is_kind)
}

fn marker<'a>(line: &'a str, word: &str) -> Option<&'a str> {
    line.strip_prefix("----")?.trim_matches(['-', ' ']).strip_prefix(word)
}

/// Whether a key's Base64 was wrapped between the two.
fn continues(line: &str, next: &str) -> bool {
    let is_base64 = |word: &str| {
        word.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"+/=".contains(&byte))
    };
    let words = Vec::from_iter(line.split_whitespace().skip_while(|word| !is_kind(word)));
    let is_open = match words[..] {
        [_] => true,
        [_, blob] => PublicKey::from_base64(blob).is_none(),
        _ => false,
    };
    is_open && !has_kind(next) && next.split_whitespace().next().is_some_and(is_base64)
}

fn unknown_form(line: &str) -> &'static str {
    if line.starts_with("PuTTY-User-Key-File") {
        "this is PuTTY's private key; `puttygen FILE -L` prints the public one"
    } else if line.starts_with("SHA256:") || line.starts_with("MD5:") {
        "this is a fingerprint; give the public key itself"
    } else if line.starts_with("AAAA") {
        "the key's type is missing; put it in front, as in `ssh-ed25519 AAAA...`"
    } else if line.len() > 16 && line.bytes().all(|byte| byte.is_ascii_hexdigit() || byte == b' ') {
        "this is a key in hexadecimal; `xxd -r -p | openssl pkey -pubin -inform der` turns it into PEM"
    } else {
        "not a public key in OpenSSH, RFC 4716 or PEM form"
    }
}

fn block(label: &str, lines: &[&str]) -> Result<String, String> {
    // A header of RFC 4716 goes on after a backslash.
    let is_header = |place: usize| {
        lines[place].contains(':') || (place > 0 && lines[place - 1].ends_with('\\'))
    };
    let base64 = String::from_iter(
        (0..lines.len()).filter(|&place| !is_header(place)).map(|place| lines[place]),
    );
    let bytes = BASE64_STANDARD.decode(base64).unwrap_or_default();
    let blob = match label {
        "SSH2 PUBLIC KEY" => Some(bytes),
        "PUBLIC KEY" => Mode::Der.decode(&bytes[..], subject_public_key).ok().flatten(),
        "RSA PUBLIC KEY" => rsa(&bytes),
        "CERTIFICATE" => {
            return Err(
                "this is a certificate; `openssl x509 -pubkey -noout` prints its key".into()
            );
        }
        _ if label.contains("PRIVATE KEY") => {
            return Err(
                "this is a private key; `ssh-keygen -y -f FILE` prints the public one".into()
            );
        }
        _ => {
            return Err(format!(
                "{label:.40?} is no form of SSH key; use OpenSSH's, RFC 4716's or PEM"
            ));
        }
    };
    let blob =
        BASE64_STANDARD.encode(blob.ok_or("it is garbled, or no RSA, ECDSA or Ed25519 key")?);
    Ok(format!(
        "{} {blob}",
        PublicKey::from_base64(&blob).ok_or("the key is cut or garbled")?.kind()
    ))
}

/// SSH's wire format.
fn fields(parts: &[&[u8]]) -> Vec<u8> {
    parts.iter().flat_map(|part| [&(part.len() as u32).to_be_bytes()[..], part].concat()).collect()
}

fn subject_public_key<S: Source>(
    outer: &mut Constructed<S>,
) -> Result<Option<Vec<u8>>, DecodeError<S::Error>> {
    outer.take_sequence(|info| {
        let (algorithm, curve) = info.take_sequence(|identifier| {
            let pair = (Oid::take_from(identifier)?, Oid::take_opt_from(identifier)?);
            identifier.skip_all().map(|()| pair)
        })?;
        let key = BitString::take_from(info)?.octet_bytes();
        let curve =
            curve.and_then(|curve| CURVES.into_iter().find(|(oid, _)| *oid == curve.as_ref()));
        Ok(match (algorithm.as_ref(), curve) {
            (RSA_OID, _) => rsa(&key),
            (ED25519_OID, _) => Some(fields(&[b"ssh-ed25519", &key])),
            (_, Some((_, name))) => {
                Some(fields(&[format!("ecdsa-sha2-{name}").as_bytes(), name.as_bytes(), &key]))
            }
            _ => None,
        })
    })
}

/// From PKCS #1, whose integers have the same bytes as SSH's.
fn rsa(der: &[u8]) -> Option<Vec<u8>> {
    let key = Mode::Der.decode(der, |outer| {
        outer.take_sequence(|key| {
            let modulus = key.take_primitive_if(Tag::INTEGER, |integer| integer.take_all())?;
            let exponent = key.take_primitive_if(Tag::INTEGER, |integer| integer.take_all())?;
            Ok(fields(&[b"ssh-rsa", &exponent, &modulus]))
        })
    });
    key.ok()
}
