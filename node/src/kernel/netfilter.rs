//! Loads our rules with `nft`, and watches them and kube-proxy's without starting any program.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, fs};

use anyhow::{Context, Result, ensure};

use super::netlink::{ACK, DUMP, Netlink, find, text_attribute, u32_at};
use super::rules::{self, Rules};
use crate::model::host::Family;

const NFTA_RULE_TABLE: u16 = 1;
const NFTA_RULE_CHAIN: u16 = 2;
const NFTA_GEN_ID: u16 = 1;

/// Legacy iptables tells of no change, and can only be asked through a program.
const LEGACY_PATIENCE: Duration = Duration::from_secs(30);

pub struct Netfilter {
    netlink: Netlink,
    /// The node's programs, and then those that k3s brings.
    path: OsString,
    /// Counts every transaction in any table.
    generation: Option<u32>,
    /// What was loaded, and how many rules that made.
    loaded: Option<(Rules, usize)>,
    in_nftables: BTreeSet<Family>,
    in_legacy: BTreeSet<Family>,
    legacy_asked: Option<Instant>,
}

impl Netfilter {
    pub fn open(data_dirs: &[PathBuf]) -> Result<Self> {
        let own = env::var_os("PATH").unwrap_or_default();
        let bundled = data_dirs.iter().map(|dir| dir.join("data/current/bin"));
        let folders = env::split_paths(&own)
            .chain(["/usr/sbin".into(), "/sbin".into()])
            .chain(bundled.flat_map(|bin| [bin.join("aux"), bin]));
        Ok(Self {
            netlink: Netlink::open(libc::NETLINK_NETFILTER).context("cannot reach nftables")?,
            path: env::join_paths(folders)?,
            generation: None,
            loaded: None,
            in_nftables: BTreeSet::new(),
            in_legacy: BTreeSet::new(),
            legacy_asked: None,
        })
    }

    /// Does nothing if these rules are in place.
    pub fn load(&mut self, rules: &Rules) -> Result<()> {
        if self.loaded.as_ref().is_none_or(|(loaded, _)| loaded != rules) {
            self.loaded = None;
            self.nft(&[], &rules.script())?;
            // With none, they were flushed just now.
            self.loaded = Some((rules.clone(), self.count_ours()?)).filter(|(_, count)| *count > 0);
        }
        Ok(())
    }

    /// Whether this node's `nft` and kernel would take our rules.
    pub fn check(&self) -> Result<()> {
        self.nft(&["--check"], &Rules::default().script())
    }

    pub fn unload(&mut self) -> Result<()> {
        if self.count_ours().is_ok_and(|count| count == 0) && self.check().is_err() {
            return Ok(());
        }
        self.nft(&[], &rules::deletion())
    }

    /// Notes whether our rules are still there, and gives the families for which kube-proxy's are.
    /// Its health port cannot tell: that is away while k3s restarts, and fine before the first sync.
    pub fn inspect(&mut self, now: Instant) -> io::Result<BTreeSet<Family>> {
        // A kernel without nftables has no generation, and its kube-proxy uses legacy iptables.
        let generation = self.generation().ok();
        if generation != self.generation {
            let (ours, found) = (self.count_ours()?, self.kube_proxys()?);
            // What was counted during a transaction may be only a part.
            if self.generation().ok() == generation {
                self.loaded.take_if(|(_, loaded)| *loaded != ours);
                (self.in_nftables, self.generation) = (found, generation);
            }
        }
        let is_known = self.legacy_asked.is_some_and(|asked| now < asked + LEGACY_PATIENCE);
        if !self.in_nftables.is_empty() {
            self.in_legacy.clear();
        } else if self.in_legacy.is_empty() || !is_known {
            self.in_legacy = Family::BOTH.into_iter().filter(|it| self.has_legacy(*it)).collect();
            self.legacy_asked = Some(now);
        }
        Ok(&self.in_nftables | &self.in_legacy)
    }

    /// In its iptables mode, or in its nftables mode.
    fn kube_proxys(&mut self) -> io::Result<BTreeSet<Family>> {
        let mut found = BTreeSet::new();
        for (family, code) in [(Family::V4, libc::NFPROTO_IPV4), (Family::V6, libc::NFPROTO_IPV6)] {
            if self.count(code, "nat", Some("KUBE-SERVICES"))? > 0
                || self.count(code, "kube-proxy", Some("services"))? > 0
            {
                found.insert(family);
            }
        }
        Ok(found)
    }

    fn has_legacy(&self, family: Family) -> bool {
        let ip = if family == Family::V4 { "ip" } else { "ip6" };
        // Asking for a table that is not there would create it.
        let tables = fs::read_to_string(format!("/proc/net/{ip}_tables_names")).unwrap_or_default();
        let saved = |program: &str| {
            let mut command = Command::new(format!("{ip}{program}"));
            command.env("PATH", &self.path).args(["-t", "nat"]).output().ok()
        };
        tables.lines().any(|table| table == "nat")
            && saved("tables-legacy-save").or_else(|| saved("tables-save")).is_some_and(|output| {
                output
                    .stdout
                    .split(|it| *it == b'\n')
                    .any(|it| it.starts_with(b"-A KUBE-SERVICES "))
            })
    }

    fn generation(&mut self) -> io::Result<u32> {
        let mut generation = 0;
        self.netlink.query(kind(libc::NFT_MSG_GETGEN), ACK, &[&[0; 4]], |body| {
            generation = find(body, 4, NFTA_GEN_ID).map_or(0, |it| u32_at(it, 0));
        })?;
        Ok(generation)
    }

    fn count_ours(&mut self) -> io::Result<usize> {
        self.count(libc::NFPROTO_INET, rules::TABLE, None)
    }

    fn count(&mut self, family: i32, table: &str, chain: Option<&str>) -> io::Result<usize> {
        let (header, table) = ([family as u8, 0, 0, 0], text_attribute(NFTA_RULE_TABLE, table));
        let chain = chain.map(|it| text_attribute(NFTA_RULE_CHAIN, it)).unwrap_or_default();
        let (request, mut count) = ([&header[..], &table, &chain], 0);
        match self.netlink.query(kind(libc::NFT_MSG_GETRULE), DUMP, &request, |_| count += 1) {
            // A transaction came between. It changed the generation, so this is asked again.
            Err(error) if error.kind() == io::ErrorKind::Interrupted => Ok(count),
            result => result.map(|()| count),
        }
    }

    fn nft(&self, flags: &[&str], script: &str) -> Result<()> {
        let mut nft = Command::new("nft")
            .env("PATH", &self.path)
            .args(flags)
            .args(["--file", "-"])
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::piped())
            .spawn()
            .context("cannot run nft (install the package nftables)")?;
        // If it ends early, its own complaint says more than the broken pipe.
        nft.stdin.take().map(|mut input| input.write_all(script.as_bytes()));
        let output = nft.wait_with_output()?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        let complaint = complaint.lines().next().unwrap_or_default();
        ensure!(output.status.success(), "nft refuses our rules: {complaint}");
        Ok(())
    }
}

fn kind(message: i32) -> u16 {
    (libc::NFNL_SUBSYS_NFTABLES << 8 | message) as u16
}
