//! One datagram: a version byte, an [`Envelope`] in postcard's format, and an HMAC-SHA256 of both.
//! Nothing is parsed before the HMAC has been checked.

use ring::hmac;
use serde::{Deserialize, Serialize};

use super::link::Stamp;
use crate::model::stance::Stance;

const VERSION: u8 = 1;
const TAG_BYTES: usize = 32;

pub struct Key(hmac::Key);

impl Key {
    pub fn new(text: &str) -> Self {
        Self(hmac::Key::new(hmac::HMAC_SHA256, text.trim().as_bytes()))
    }

    pub fn sign(&self, body: &[u8]) -> Vec<u8> {
        let mut datagram = [&[VERSION], body].concat();
        datagram.extend_from_slice(hmac::sign(&self.0, &datagram).as_ref());
        datagram
    }
}

/// Fields may be added at the end, where earlier releases do not look.
#[derive(Serialize, Deserialize)]
pub struct Envelope {
    pub from: String,
    pub to: String,
    pub stamp: Stamp,
    /// The receiver's latest generation that the sender knows of.
    pub your_generation: u64,
    /// The revision of the receiver's stance that the sender has.
    pub your_revision: Option<u64>,
    /// The sender's, with its revision, unless the receiver has said that it has that.
    pub stance: Option<(u64, Stance)>,
    /// A message of foca's, or nothing.
    pub membership: Vec<u8>,
}

impl Envelope {
    pub fn seal(&self, key: &Key) -> Vec<u8> {
        key.sign(&postcard::to_allocvec(self).expect("every length is known"))
    }

    pub fn open(datagram: &[u8], key: &Key) -> Option<Self> {
        let (signed, tag) = datagram.split_last_chunk::<TAG_BYTES>()?;
        hmac::verify(&key.0, signed, tag).ok()?;
        postcard::from_bytes(signed.strip_prefix(&[VERSION])?).ok()
    }
}
