//! Why a Service cannot have what its owner wishes.

use std::fmt::{self, Display};
use std::net::IpAddr;

use crate::model::net::{Port, Protocol, spelled};

pub enum Obstacle {
    Taken(Clash),
    Mistake(String),
    /// With its name.
    FullPool(String),
    NoPool,
    NoList,
    StuckList,
}

impl Display for Obstacle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Taken(clash) => return clash.fmt(f),
            Self::Mistake(mistake) => mistake,
            Self::FullPool(pool) => return write!(f, "{pool} is full"),
            Self::NoPool => {
                "it names no address, and no pool hands it one of its family: pin one, name a pool, \
                 or to open it on every address of the nodes, set svclb-policy/addresses to nodes"
            }
            Self::NoList => "the other Services cannot be looked up",
            Self::StuckList => "policy-server does not show its claim as the only one yet",
        })
    }
}

/// An address and port that another Service has.
#[derive(PartialEq)]
pub struct Clash {
    /// `namespace/name`
    pub holder: String,
    pub address: IpAddr,
    pub port: (Protocol, Port),
}

impl Display for Clash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Service {} holds port {} on {}", self.holder, spelled(self.port), self.address)
    }
}
