//! Password hashes. They are slow on purpose, so only workers verify them.

use anyhow::{Result, ensure};
use sha_crypt::{PasswordHashRef, PasswordVerifier, ShaCrypt};

/// Checks the form of a hash, and never shows it: it may be a password put in the wrong place.
pub fn check_form(hash: &str) -> Result<()> {
    let digest_len = hash.rsplit('$').next().map(str::len);
    let is_sha_crypt =
        matches!((hash.get(..3), digest_len), (Some("$5$"), Some(43)) | (Some("$6$"), Some(86)));
    ensure!(
        (is_sha_crypt && PasswordHashRef::new(hash).is_ok())
            || hash.parse::<bcrypt::HashParts>().is_ok(),
        "the password's hash is neither SHA-crypt nor bcrypt; make one with `openssl passwd -6`"
    );
    Ok(())
}

pub fn verify(password: &str, hash: &str) -> bool {
    match hash.starts_with("$2") {
        true => bcrypt::verify(password, hash).unwrap_or(false),
        false => ShaCrypt::default().verify_password(password.as_bytes(), hash).is_ok(),
    }
}
