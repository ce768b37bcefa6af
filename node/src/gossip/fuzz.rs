//! Gives arbitrary bytes to each layer of the gossip.

use std::time::{Duration, Instant};

use super::{Gossip, Key, Rejected};

/// A stranger's datagram must be rejected, and a node's must at least do no harm.
pub fn fuzz(bytes: &[u8], now: Instant) {
    let [mut sender, mut receiver] = [("a", "b"), ("b", "a")].map(|(own, other)| {
        let mut node = Gossip::new(own, Key::new("key"), now);
        node.set_peers([(other.to_owned(), [192, 0, 2, 1].into())].into());
        node
    });
    sender.step(now);
    for _ in 0..3 {
        deliver(&mut sender, &mut receiver, now);
        deliver(&mut receiver, &mut sender, now);
    }
    assert_eq!(receiver.receive(bytes, now), Err(Rejected));
    receiver.receive(&Key::new("key").sign(bytes), now).ok();
    sender.send("b", bytes.to_vec(), None, now);
    deliver(&mut sender, &mut receiver, now);
    (1..10).for_each(|step| receiver.step(now + Duration::from_millis(100 * step)));
}

fn deliver(from: &mut Gossip, to: &mut Gossip, now: Instant) {
    for (_, datagram) in from.take_datagrams() {
        to.receive(&datagram, now).ok();
    }
}
