//! A machine with a network, a /run and an /etc of its own. Rules of the same shape as kube-proxy's
//! and portmap's lead to HAProxy, which says who it is.

use std::process::Command;
use std::{env, fs, thread};

use serde_json::{Value, json};
use svclb_node::files;

use super::{Api, eventually, objects, sh, succeed, text};

/// The folder that `svclb network` would write.
const FOLDER: &str = "/run/files";

pub struct Node {
    pub name: String,
    pub number: u8,
    pid: String,
    data_dir: Value,
}

impl Node {
    /// `node1` is 192.0.2.11 and 2001:db8::11 on `enp1s0`, and 198.51.100.11 on `iot`.
    pub fn boot(api: &Api, n: u8) -> Self {
        let pid = sh("unshare --net --mount sleep infinity >/dev/null 2>&1 & echo $!");
        let (pid, data_dir) = (pid.trim().to_owned(), json!(api.data_dir()));
        let name = format!("/proc/{pid}/comm");
        eventually("the node is there", || fs::read_to_string(&name).unwrap() == "sleep\n");
        sh(&format!(
            "ip link add lan0-{n} master lan0 up type veth peer name enp1s0 address 02:00:00:00:00:1{n} netns {pid}
             ip link add lan1-{n} master lan1 up type veth peer name iot netns {pid}"
        ));
        let node = Self { name: format!("node{n}"), number: n, pid, data_dir };
        let program = env::var("SVCLB_NODE").unwrap_or(env!("CARGO_BIN_EXE_svclb-node").into());
        node.run(&format!(
            "mount -t tmpfs -o mode=755 tmpfs /run; mkdir -p /run/etc/systemd/system /run/bin {FOLDER}
             cp '{}/tests/lan/systemctl' /run/bin; cp '{program}' {FOLDER}/svclb-node
             cp -RP /etc/alternatives /etc/ld.so.cache /etc/protocols /etc/passwd /run/etc || true
             mount --bind /run/etc /etc; mount -t tmpfs tmpfs /usr/local/bin
             cd /proc/sys/net
             echo 1 | tee ipv4/ip_forward ipv6/conf/all/forwarding ipv4/conf/all/rp_filter
             echo 0 | tee ipv6/conf/*/accept_dad
             for link in lo enp1s0 iot; do ip link set $link up; done
             ip address add 192.0.2.1{n}/24 dev enp1s0; ip address add 2001:db8::1{n}/64 dev enp1s0
             ip address add 198.51.100.1{n}/24 dev iot; ip route add default via 192.0.2.1
             ip address add 10.42.{n}.5 dev lo; ip address add fd42:{n}::5 dev lo",
            env!("CARGO_MANIFEST_DIR"),
        ));
        node.serve();
        files::FIXED.iter().for_each(|(name, text)| node.write(name, text));
        node.write(files::KEY, &"k".repeat(64));
        node.configure(json!({}));
        api.put(objects::node(n, json!({})));
        node
    }

    fn serve(&self) {
        let n = self.number;
        let pod = format!("10.42.{n}.5:8443,[fd42:{n}::5]:8443");
        let listeners =
            [(":::22", "sshd"), (":::8001", "direct"), (":::8002", "traefik"), (&pod, "proxy")];
        let frontends = String::from_iter(listeners.map(|(place, name)| {
            format!(
                "frontend {name}\nbind {place} v4v6\n\
                 http-request return content-type text/plain string \"I am {name} on node{n}\\n\"\n"
            )
        }));
        let head = "global\nmaxconn 99\nnbthread 1\ndefaults\nmode http\ntimeout client 5m\n";
        self.write("../haproxy.cfg", &format!("{head}{frontends}"));
        self.run("haproxy -D -f /run/haproxy.cfg");
    }

    /// Into its folder.
    pub fn write(&self, name: &str, text: &str) {
        fs::write(format!("/proc/{}/root{FOLDER}/{name}", self.pid), text).unwrap();
    }

    pub fn configure(&self, mut settings: Value) {
        settings["dataDirs"] = json!([self.data_dir]);
        self.write(files::SETTINGS, &settings.to_string());
    }

    fn shell(&self, script: &str) -> Command {
        let mut command = Command::new("nsenter");
        command.args(["--target", &self.pid, "--net", "--mount", "sh", "-ec"]);
        command.arg(format!("PATH=/run/bin:$PATH\n{script}"));
        command
    }

    #[track_caller]
    pub fn run(&self, script: &str) -> String {
        succeed(&mut self.shell(script))
    }

    /// What `setup install` printed, as an error if it failed.
    pub fn install(&self) -> Result<String, String> {
        let output = self.shell(&format!("sh {FOLDER}/setup install")).output().unwrap();
        if output.status.success() { Ok(text(&output)) } else { Err(text(&output)) }
    }

    /// Starts or restarts the program, as a boot would, and does not wait for it.
    pub fn start(&self) {
        self.run(&format!(
            "cd {FOLDER}; mkdir -p /etc/svclb-node; cp key settings.json /etc/svclb-node
             cp *.service /etc/systemd/system; ln -sf {FOLDER}/svclb-node /usr/local/bin
             systemctl restart svclb-node.service"
        ));
    }

    pub fn signal(&self, signal: &str) {
        self.run(&format!("kill -{signal} $(cat /run/main)"));
    }

    /// Port 80 of all but the nodes' addresses is kube-proxy's, as is a node port. Traefik's pod has
    /// 80 and 443 of every local address, and its rules come first.
    pub fn kube_proxy(&self, mode: &str) {
        let n = self.number;
        for (iptables, ip, own) in [
            ("iptables", "ip", format!("192.0.2.1{n}")),
            ("ip6tables", "ip6", format!("[2001:db8::1{n}]")),
        ] {
            let iptables =
                format!("{iptables}-{}", if mode == "legacy" { "legacy" } else { "nft" });
            let (nat, local) = (format!("{iptables} -t nat"), "-m addrtype --dst-type LOCAL");
            let dnat =
                |port, to| format!("-p tcp --dport {port} -j DNAT --to-destination {own}:{to}");
            let services = match mode {
                "nftables" => format!(
                    "nft 'table {ip} kube-proxy {{
                       chain services {{ tcp dport 80 dnat to {own}:8001; }}
                       chain prerouting {{ type nat hook prerouting priority -99; jump services; }}
                     }}'"
                ),
                _ => format!(
                    "{nat} -N KUBE-SERVICES; {nat} -A KUBE-SERVICES {}; {nat} -A PREROUTING -j KUBE-SERVICES",
                    dnat(80, 8001)
                ),
            };
            let on_the_node = [(80, 8002), (443, 8002), (30080, 8001)]
                .map(|(port, to)| format!("{nat} -A PREROUTING {local} {}\n", dnat(port, to)));
            self.run(&(on_the_node.concat() + &services));
        }
    }

    /// Plugs or pulls its cables, at the switch.
    pub fn set_cables(&self, state: &str) {
        sh(&format!("ip link set lan0-{0} {state}; ip link set lan1-{0} {state}", self.number));
    }

    /// Cuts it off so that it keeps its carrier.
    pub fn set_partitioned(&self, is_partitioned: bool) {
        let master = if is_partitioned { "nomaster arp off" } else { "master lan0 arp on" };
        sh(&format!("ip link set lan0-{} {master}", self.number));
    }

    pub fn holds(&self, address: &str) -> bool {
        self.run("ip neighbour show proxy").lines().any(|it| it.split(' ').next() == Some(address))
    }

    /// All that the program could leave behind.
    pub fn state(&self) -> String {
        self.run(
            "ip -o link | cut -d: -f2; ip route show table all | grep -v fe80; ip neighbour show proxy
             nft list tables | sort; find /etc/s* /usr/local/bin /run/svclb* 2>/dev/null | sort
             grep . /proc/sys/net/ipv*/neigh/*/proxy_delay /proc/sys/net/ipv6/conf/*/proxy_ndp",
        )
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        if thread::panicking() {
            let log = self.shell("cat /run/log /run/svclb-node/status.json").output().unwrap();
            eprintln!("== {} ==\n{}", self.name, text(&log));
        }
    }
}
