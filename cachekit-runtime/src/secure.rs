//! Master keys, and all that is derived from them. docs/encryption.md gives the construction.

use std::fmt;

use aes_gcm::{
    Aes256Gcm, KeyInit,
    aead::{Aead, Payload},
};
use blake2::{
    Blake2bMac,
    digest::{FixedOutput, Update, consts::U16},
};
use cachekit_backends::{Error, ErrorKind};
use hkdf::Hkdf;
use sha2::Sha256;
use zeroize::Zeroizing;

use crate::codec::envelope::Seal;

const SALT: usize = 20;
const NONCE: usize = 12;

type Secret = Zeroizing<[u8; 32]>;

/// Boxed, so that moving it leaves no copy behind.
pub(crate) struct MasterKey(Box<Keys>);

struct Keys {
    master: Secret,
    naming: Secret,
}

impl MasterKey {
    /// The error names `setting` and shows nothing of `hex`.
    pub(crate) fn parse(setting: &str, hex: &str) -> Result<Self, Error> {
        let hex = hex.trim();
        let wrong = |problem: String| {
            Error::config(setting, format!("{problem}; make a key with `openssl rand -hex 32`"))
        };
        if hex.chars().count() != 64 {
            return Err(wrong(format!(
                "expected 64 hex digits, found {} characters",
                hex.chars().count()
            )));
        }
        let mut keys = Box::new(Keys { master: Secret::default(), naming: Secret::default() });
        for (place, digit) in hex.chars().enumerate() {
            let value = digit.to_digit(16);
            let value = value
                .ok_or_else(|| wrong(format!("character {} is not a hex digit", place + 1)))?;
            keys.master[place / 2] = keys.master[place / 2] << 4 | value as u8;
        }
        keys.naming = derive(&keys.master, &[b"names"]);
        Ok(Self(keys))
    }

    /// A digest of `parts` that cannot be made, or checked, without the key.
    pub(crate) fn digest(&self, parts: &[&[u8]]) -> [u8; 16] {
        let mut mac =
            Blake2bMac::<U16>::new_from_slice(&*self.0.naming).expect("Blake2b takes 32-byte keys");
        for part in parts {
            mac.update(&(part.len() as u64).to_le_bytes());
            mac.update(part);
        }
        mac.finalize_fixed().into()
    }

    pub(crate) fn sealer<'a>(
        &'a self,
        namespace: &'a str,
        tenant: &'a [u8],
        key: &'a str,
    ) -> impl Seal {
        Sealer { master: &self.0.master, namespace, tenant, key }
    }
}

impl fmt::Debug for MasterKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("MasterKey(..)")
    }
}

fn derive(master: &Secret, parts: &[&[u8]]) -> Secret {
    let framed = parts
        .iter()
        .flat_map(|part| (part.len() as u64).to_le_bytes().into_iter().chain(part.iter().copied()));
    let mut key = Secret::default();
    Hkdf::<Sha256>::new(Some(b"cachekit v1"), &**master)
        .expand(&framed.collect::<Vec<u8>>(), &mut *key)
        .expect("HKDF can give 32 bytes");
    key
}

struct Sealer<'a> {
    master: &'a Secret,
    namespace: &'a str,
    tenant: &'a [u8],
    key: &'a str,
}

impl Sealer<'_> {
    /// Each entry has a random salt, and so an AES key of its own. Random nonces alone would limit
    /// a whole fleet to 2^32 writes.
    fn cipher(&self, salt: &[u8; SALT]) -> Aes256Gcm {
        let key = derive(self.master, &[b"entry", self.namespace.as_bytes(), self.tenant, salt]);
        Aes256Gcm::new((&*key).into())
    }

    fn associated(&self, header: &[u8]) -> Vec<u8> {
        [&(self.key.len() as u64).to_le_bytes(), self.key.as_bytes(), header].concat()
    }
}

impl Seal for Sealer<'_> {
    fn seal(&self, header: &[u8], body: &[u8]) -> Result<Vec<u8>, Error> {
        let (mut salt, mut nonce) = ([0; SALT], [0; NONCE]);
        getrandom::fill(&mut salt).and_then(|()| getrandom::fill(&mut nonce)).map_err(|cause| {
            Error::new(ErrorKind::Encoding, format!("the system gave no random bytes: {cause}"))
        })?;
        let sealed = self
            .cipher(&salt)
            .encrypt(&nonce.into(), Payload { msg: body, aad: &self.associated(header) })
            .map_err(|_| Error::new(ErrorKind::Encoding, "it could not be encrypted"))?;
        Ok([&salt[..], &nonce, &sealed].concat())
    }

    fn open(&self, header: &[u8], sealed: &[u8]) -> Result<Vec<u8>, Error> {
        let opened = || {
            let (salt, rest) = sealed.split_first_chunk()?;
            let (nonce, msg) = rest.split_first_chunk::<NONCE>()?;
            self.cipher(salt)
                .decrypt(nonce.into(), Payload { msg, aad: &self.associated(header) })
                .ok()
        };
        opened().ok_or_else(|| {
            Error::new(ErrorKind::Corrupt, "it was altered, or sealed for another key")
        })
    }
}
