//! Stands in for `secure` in a build without that feature, where no master key can exist.

use cachekit_backends::Error;

use crate::codec::envelope::Seal;

#[derive(Clone, Copy, Debug)]
pub(crate) enum MasterKey {}

impl MasterKey {
    /// Refuses: ignoring the key would let tag invalidations miss the entries of other processes.
    pub(crate) fn parse(setting: &str, _: &str) -> Result<Self, Error> {
        Err(Error::config(setting, "this build of cachekit lacks the `secure` feature"))
    }

    pub(crate) fn digest(&self, _: &[&[u8]]) -> [u8; 16] {
        match *self {}
    }

    pub(crate) fn sealer(&self, _: &str, _: &[u8], _: &str) -> impl Seal {
        *self
    }
}

impl Seal for MasterKey {
    fn seal(&self, _: &[u8], _: &[u8]) -> Result<Vec<u8>, Error> {
        match *self {}
    }

    fn open(&self, _: &[u8], _: &[u8]) -> Result<Vec<u8>, Error> {
        match *self {}
    }
}
