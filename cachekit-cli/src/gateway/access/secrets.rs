//! Making and hashing keys and passwords.

use argon2::{
    Argon2,
    password_hash::{PasswordHasher, PasswordVerifier, phc::PasswordHash},
};
use sha2::{Digest, Sha256};

use crate::gateway::refusal::{Cause, Result, invalid};

const KEY_START: &str = "ck_";
const KEY_BYTES: usize = 32;
const PASSWORD_BYTES: std::ops::RangeInclusive<usize> = 8..=1024;

pub fn new_key() -> Result<String> {
    let mut bytes = [0; KEY_BYTES];
    getrandom::fill(&mut bytes).map_err(|cause| Cause::Internal.because(cause))?;
    Ok(KEY_START.to_owned() + &hex(&bytes))
}

pub fn is_key(secret: &[u8]) -> bool {
    secret.len() == KEY_START.len() + 2 * KEY_BYTES && secret.starts_with(KEY_START.as_bytes())
}

/// A key is too random to be guessed, so a fast hash will do.
pub fn digest(secret: &[u8]) -> String {
    hex(&Sha256::digest(secret))
}

/// Argon2id, with a salt and the crate's default costs.
pub fn hash_password(password: &[u8]) -> Result<String> {
    if !PASSWORD_BYTES.contains(&password.len()) || is_key(password) {
        return Err(invalid("a password has 8 to 1,024 bytes, and does not look like an API key"));
    }
    let hash = Argon2::default().hash_password(password);
    hash.map(|hash| hash.to_string()).map_err(|cause| Cause::Internal.because(cause))
}

/// With no `hash` it takes as long, so the time does not tell which users exist.
pub fn is_password(password: &[u8], hash: Option<&str>) -> bool {
    match hash.and_then(|hash| PasswordHash::new(hash).ok()) {
        Some(hash) => Argon2::default().verify_password(password, &hash).is_ok(),
        None => {
            std::hint::black_box(Argon2::default().hash_password(password)).is_ok_and(|_| false)
        }
    }
}

fn hex(bytes: &[u8]) -> String {
    let digit = |nibble: u8| char::from(b"0123456789abcdef"[usize::from(nibble)]);
    bytes.iter().flat_map(|byte| [digit(byte >> 4), digit(byte & 15)]).collect()
}
