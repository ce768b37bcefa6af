//! Root on a node: directly on the machine that `svclb` runs on, and else through the system's ssh.

use std::collections::BTreeMap;
use std::io::{self, IsTerminal, Write};
use std::net::{IpAddr, ToSocketAddrs, UdpSocket};
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::{fs, process};

use anyhow::{Context, Result, ensure};
use k8s_openapi::jiff::Timestamp;

use super::{NodeError, Task};
use crate::network::Entry;
use crate::objects::Node;

const REMOVE: &str =
    "if [ -e /etc/svclb-network/setup ]; then sh /etc/svclb-network/setup remove; fi";
const ADDRESSES: &str = "PATH=$PATH:/usr/sbin:/sbin; ip -o address 2>/dev/null || hostname -I";

/// How to reach the other nodes.
#[derive(Clone, Debug, Default, clap::Args)]
#[group(skip)]
#[non_exhaustive]
pub struct Ssh {
    /// Do the nodes' part too, through ssh and sudo. The node that svclb runs on needs no ssh
    #[arg(long)]
    pub ssh: bool,
    /// The user to log in as. Implies --ssh [default: as your ssh configuration says]
    #[arg(long, value_name = "USER")]
    pub ssh_user: Option<String>,
}

impl Ssh {
    /// Whether ssh may be used.
    pub fn is_wanted(&self) -> bool {
        self.ssh || self.ssh_user.is_some()
    }
}

/// The shells of one run. Each node's is one ssh connection, so a password is asked for once.
#[derive(Default)]
pub struct Shells {
    pub ssh: Ssh,
    open: BTreeMap<String, Shell>,
}

enum Shell {
    Here,
    Remote { host: String, user: Option<String>, sockets: PathBuf },
}

impl Shells {
    pub fn run(&mut self, node: &Node, task: Task<'_>) -> Result<String, NodeError> {
        let failed = |error: anyhow::Error| NodeError::Failed(format!("{error:#}"));
        let shell = match self.open.remove(&node.name) {
            Some(shell) => shell,
            None if node.internal.iter().any(|it| is_own(*it)) => Shell::Here,
            None if self.ssh.is_wanted() => Shell::connect(node, &self.ssh).map_err(failed)?,
            None => return Err(NodeError::OutOfReach),
        };
        self.open.entry(node.name.clone()).or_insert(shell).perform(node, task).map_err(failed)
    }
}

impl Shell {
    fn connect(node: &Node, ssh: &Ssh) -> Result<Self> {
        // The path of a socket must be short, which the temporary folder of macOS is not.
        let (host, sockets) = (host_of(node), PathBuf::from("/tmp").join(unique_name()));
        fs::DirBuilder::new().mode(0o700).create(&sockets).context("cannot write to /tmp")?;
        let shell = Self::Remote { host: host.clone(), user: ssh.ssh_user.clone(), sockets };
        // Another cluster may have a node of the same name.
        let printed = shell.output(ADDRESSES, &[]).with_context(|| format!("ssh {host}"))?;
        let mut words = printed.split(|it: char| it.is_whitespace() || it == '/');
        let is_the_node = words.any(|it| it.parse().is_ok_and(|it| node.internal.contains(&it)));
        ensure!(is_the_node, "ssh {host} leads to a machine without that node's address");
        Ok(shell)
    }

    fn perform(&self, node: &Node, task: Task<'_>) -> Result<String> {
        let (setup, word) = match task {
            Task::Reach => return self.as_root(node, &[], "true"),
            Task::Remove => return self.as_root(node, &[], REMOVE),
            Task::Check(setup) => (setup, "check"),
            Task::Install(setup) => (setup, "install"),
            Task::Update(setup) => (setup, "update"),
        };
        let own = setup.nodes.iter().find(|it| it.name == node.name).context("it has no files")?;
        self.as_root(node, &setup.folder(own)?, &format!("sh ./setup {word}"))
    }

    /// Runs `script` in a folder with these files. sudo may need the terminal for its prompt, so
    /// what the script prints takes the way through a file.
    fn as_root(&self, node: &Node, files: &[Entry], script: &str) -> Result<String> {
        let folder = format!("\"$HOME\"/.{}", unique_name());
        self.output(&format!("mkdir -m 700 {folder}"), &[])?;
        let sudo = match io::stdin().is_terminal() {
            true => {
                format!("sudo -p {}", quoted(&format!("[sudo] password for %p on {}: ", node.name)))
            }
            false => "sudo -n".into(),
        };
        let run = format!(
            "trap 'rm -rf {folder}' HUP INT TERM; cd {folder} || exit; \
             if [ \"$(id -u)\" != 0 ]; then set -- {sudo}; fi; \"$@\" sh -c {} >output 2>&1",
            quoted(script)
        );
        let copy = |Entry { name, bytes, .. }: &Entry| {
            self.output(&format!("cat >{folder}/{name}"), bytes).map(drop)
        };
        let status = files.iter().try_for_each(copy).and_then(|()| {
            Ok(self.command(&run, io::stdin().is_terminal()).stdout(io::stderr()).status()?)
        });
        let printed = self.output(&format!("cat {folder}/output; rm -rf {folder}"), &[]);
        let (status, printed) = (status?, printed?);
        ensure!(status.success(), "{}", printed.trim().trim_start_matches("error: "));
        Ok(printed)
    }

    fn output(&self, script: &str, input: &[u8]) -> Result<String> {
        let mut command = self.command(script, false);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let name = command.get_program().display().to_string();
        let mut child = command.spawn().with_context(|| format!("cannot run {name}"))?;
        // If it ends early, its own complaint says more than a broken pipe does.
        let written = child.stdin.take().map_or(Ok(()), |mut stdin| stdin.write_all(input));
        let output = child.wait_with_output()?;
        ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim());
        written?;
        Ok(String::from_utf8_lossy(&output.stdout).into())
    }

    fn command(&self, script: &str, has_terminal: bool) -> Command {
        let terminal = if has_terminal { "-tq" } else { "-T" };
        // The user's own shell may be no POSIX one.
        let mut command =
            self.ssh(&[terminal], &[&format!("sh -c {}", quoted(script))]).unwrap_or_else(|| {
                let mut command = Command::new("sh");
                command.args(["-c", script]);
                command
            });
        command.stdin(if has_terminal { Stdio::inherit() } else { Stdio::null() });
        command
    }

    fn ssh(&self, flags: &[&str], words: &[&str]) -> Option<Command> {
        let Self::Remote { host, user, sockets } = self else { return None };
        let path = format!("ControlPath={}/ssh", sockets.display());
        let options = [&path, "ControlMaster=auto", "ControlPersist=15m", "ConnectTimeout=15"];
        let never_ask = (!io::stdin().is_terminal()).then_some("BatchMode=yes");
        let mut command = Command::new("ssh");
        let options = options.into_iter().chain(["ServerAliveInterval=15"]).chain(never_ask);
        command.args(options.flat_map(|option| ["-o", option]));
        command.args(user.iter().flat_map(|user| ["-l", user]));
        command.args(flags).args(["--", host]).args(words);
        Some(command)
    }
}

impl Drop for Shell {
    fn drop(&mut self) {
        self.ssh(&["-O", "exit"], &[]).map(|mut ssh| ssh.output());
        if let Self::Remote { sockets, .. } = self {
            fs::remove_dir_all(sockets).ok();
        }
    }
}

/// The way to an address of this machine starts from that address. No packet is sent.
fn is_own(address: IpAddr) -> bool {
    let socket = UdpSocket::bind(if address.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" });
    let source = socket.and_then(|it| it.connect((address, 9)).and_then(|()| it.local_addr()));
    source.is_ok_and(|source| source.ip() == address)
}

/// Its name, if ssh's configuration or the resolver knows that, and else its address.
fn host_of(node: &Node) -> String {
    let configured = Command::new("ssh").args(["-G", "--", &node.name]).output();
    let configured = configured.map(|it| it.stdout).unwrap_or_default();
    let has_alias = String::from_utf8_lossy(&configured)
        .lines()
        .any(|line| line.strip_prefix("hostname ").is_some_and(|host| host != node.name));
    let is_known = || has_alias || (node.name.as_str(), 22).to_socket_addrs().is_ok();
    node.internal.first().filter(|_| !is_known()).map_or(node.name.clone(), IpAddr::to_string)
}

fn unique_name() -> String {
    format!("svclb-{}-{}", process::id(), Timestamp::now().subsec_nanosecond())
}

/// One word for a shell.
fn quoted(text: &str) -> String {
    format!("'{}'", text.replace('\'', r"'\''"))
}
