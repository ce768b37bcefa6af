//! What the cluster cannot tell about the network around it.

use std::str::FromStr;

use super::block::Block;

/// The flags of `svclb network`.
#[derive(clap::Args, Default)]
#[group(skip)]
pub struct Options {
    /// Only the files of this node
    #[arg(long, value_name = "NAME")]
    pub(super) node: Option<String>,
    /// The interface for the pool's entry that has this address [default: the one on its network]
    #[arg(long, value_name = "ADDRESS=NAME")]
    pub(super) interface: Vec<Interface>,
    /// Your router sends the pool's entry that has this address to a node, so no node announces it
    #[arg(long, value_name = "ADDRESS")]
    pub(super) routed: Vec<Block>,
    /// Answer for these addresses too, such as a part of addressCidrs
    #[arg(long, value_name = "RANGE")]
    pub(super) also: Vec<Block>,
}

/// `ADDRESS=NAME`.
#[derive(Clone)]
pub struct Interface {
    pub block: Block,
    pub name: String,
}

impl FromStr for Interface {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (block, name) = text
            .split_once('=')
            .ok_or("expected an address and an interface, such as 192.0.2.240=eth0")?;
        let is_plain = name.starts_with(|first: char| first.is_ascii_alphanumeric())
            && name.chars().all(|it| it.is_ascii_alphanumeric() || "._-".contains(it));
        match is_plain && name.len() <= 15 {
            true => Ok(Self { block: block.parse()?, name: name.into() }),
            false => Err("expected an interface's name: up to 15 letters, digits, dots and dashes"),
        }
    }
}
