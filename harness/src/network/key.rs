//! The key that authenticates the nodes' gossip.

use anyhow::{Result, anyhow};
use ring::rand::{SystemRandom, generate};

const BYTES: usize = 32;

/// In hexadecimal.
#[derive(Clone)]
pub struct Key {
    text: String,
    is_new: bool,
}

impl Key {
    pub fn new() -> Result<Self> {
        let bytes = generate::<[u8; BYTES]>(&SystemRandom::new());
        let bytes = bytes.map_err(|_| anyhow!("this machine gives no random numbers"))?.expose();
        Ok(Self { text: bytes.map(|byte| format!("{byte:02x}")).concat(), is_new: true })
    }

    pub fn keep(&mut self, earlier: &str) {
        let earlier = earlier.trim();
        let is_a_key =
            earlier.len() == 2 * BYTES && earlier.bytes().all(|it| it.is_ascii_hexdigit());
        if self.is_new && is_a_key {
            *self = Self { text: earlier.into(), is_new: false };
        }
    }

    pub fn text(&self) -> &str {
        &self.text
    }
}
