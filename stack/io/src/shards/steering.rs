//! Which loop owns a connection.
//!
//! Ownership follows from the addresses alone, so it never depends on where a packet arrives. The
//! function is the Toeplitz hash of receive-side scaling: given a NIC's key and table, the owner is
//! the loop that the NIC delivers to.

use std::net::{IpAddr, SocketAddr};

/// Two IPv6 addresses and two ports.
const MAX_INPUT: usize = 36;
const EVEN_TABLE: usize = 1 << 12;
/// The table's length over the golden ratio. It is odd, so its multiples visit every slot.
const GOLDEN_STEP: usize = 2531;

#[derive(Debug)]
pub(crate) struct Steering {
    /// What each value of each input byte adds to the hash.
    terms: Vec<[u32; 256]>,
    /// The owner for each remainder of the hash.
    table: Vec<usize>,
}

impl Steering {
    pub(crate) const KEY_LEN: usize = MAX_INPUT + 4;

    /// `table` must not be empty.
    pub(crate) fn new(key: &[u8; Self::KEY_LEN], table: Vec<usize>) -> Self {
        let terms = key.windows(5).map(|window| {
            let window = window.iter().fold(0, |bits, &byte| bits << 8 | u64::from(byte));
            // Each set bit of the input adds the 32 bits of the key that start at its position.
            std::array::from_fn(|byte| {
                let set = (0..8).filter(|bit| byte >> bit & 1 == 1);
                set.fold(0, |sum, bit| sum ^ (window >> (bit + 1)) as u32)
            })
        });
        Self { terms: terms.collect(), table }
    }

    /// Gives each of `loops` an equal share.
    ///
    /// The hash is linear, so under some keys its low bits are the same for a whole block of ports.
    /// The table depends on all of a slot's bits, or a loop might own no port to connect from.
    pub(crate) fn even(key: &[u8; Self::KEY_LEN], loops: usize) -> Self {
        let owner = |slot| slot * GOLDEN_STEP % EVEN_TABLE * loops / EVEN_TABLE;
        Self::new(key, (0..EVEN_TABLE).map(owner).collect())
    }

    pub(crate) fn owner(&self, local: SocketAddr, peer: SocketAddr) -> usize {
        self.table[self.hash(peer, local) as usize % self.table.len()]
    }

    fn hash(&self, source: SocketAddr, destination: SocketAddr) -> u32 {
        let mut terms = self.terms.iter();
        let mut hash = 0;
        let mut add = |bytes: &[u8]| {
            for (&byte, terms) in bytes.iter().zip(&mut terms) {
                hash ^= terms[usize::from(byte)];
            }
        };
        for address in [source.ip(), destination.ip()] {
            match address {
                IpAddr::V4(address) => add(&address.octets()),
                IpAddr::V6(address) => add(&address.octets()),
            }
        }
        add(&source.port().to_be_bytes());
        add(&destination.port().to_be_bytes());
        hash
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The key of the examples in Microsoft's specification of receive-side scaling.
    const KEY: [u8; Steering::KEY_LEN] = [
        0x6d, 0x5a, 0x56, 0xda, 0x25, 0x5b, 0x0e, 0xc2, 0x41, 0x67, 0x25, 0x3d, 0x43, 0xa3, 0x8f,
        0xb0, 0xd0, 0xca, 0x2b, 0xcb, 0xae, 0x7b, 0x30, 0xb4, 0x77, 0xcb, 0x2d, 0xa3, 0x80, 0x30,
        0xf2, 0x0c, 0x6a, 0x42, 0xb7, 0x3b, 0xbe, 0xac, 0x01, 0xfa,
    ];

    #[test]
    fn the_hash_is_the_one_that_nics_compute() {
        let steering = Steering::even(&KEY, 1);
        for (source, destination, hash) in [
            ("66.9.149.187:2794", "161.142.100.80:1766", 0x51cc_c178),
            ("[3ffe:2501:200:1fff::7]:2794", "[3ffe:2501:200:3::1]:1766", 0x4020_7d3d),
        ] {
            assert_eq!(steering.hash(source.parse().unwrap(), destination.parse().unwrap()), hash);
        }
    }

    #[test]
    fn the_connections_of_one_client_spread_evenly() {
        let steering = Steering::even(&KEY, 3);
        let mut counts = [0; 3];
        for port in 40_000..43_000 {
            counts[steering.owner(([192, 0, 2, 1], 80).into(), ([192, 0, 2, 2], port).into())] += 1;
        }
        assert!(counts.iter().all(|count| (900..1100).contains(count)), "{counts:?}");
    }

    #[test]
    fn every_loop_owns_some_of_a_small_block_of_ports_under_many_keys() {
        let peer = ([192, 0, 2, 2], 5201).into();
        let mut random = fastrand::Rng::with_seed(1);
        for loops in [2, 4].repeat(500) {
            let key = std::array::from_fn(|_| random.u8(..));
            let steering = Steering::even(&key, loops);
            let mut owns = vec![false; loops];
            for port in (61_000..).take(32 * (loops + 1)) {
                owns[steering.owner(([192, 0, 2, 1], port).into(), peer)] = true;
            }
            assert!(!owns.contains(&false), "{loops} loops, key {key:?}");
        }
    }
}
