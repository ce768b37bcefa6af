//! The command line.

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Parser, Subcommand, ValueEnum, ValueHint};
use svclb_harness::live::{self, Access, Ssh};
use svclb_harness::network;
use svclb_harness::traffic::{ExtraAddress, KubeProxy, Nat, Network};

/// See what svclb-policy would do to a k3s or RKE2 cluster, then install it step by step
#[derive(Parser)]
#[command(
    name = "svclb",
    version,
    after_help = "\
Examples:
  sudo svclb install --pool 192.0.2.240/29
  svclb status
  svclb plan
  svclb mutate --diff service.yaml
  helm template my-chart | svclb config -

The exit status is 0 if all is well. It is 1 if the answer is no: the plan loses traffic, a check
fails, the policy denies an object, or a change was refused or undone. It is 2 for any other error."
)]
pub struct Arguments {
    /// A YAML file of the policy's settings, or of the ClusterAdmissionPolicies that hold them
    #[arg(long, global = true, value_name = "FILE", value_hint = ValueHint::FilePath, display_order = 100)]
    pub settings: Option<PathBuf>,

    /// Use this WebAssembly module instead of the policy that is built into svclb
    #[arg(long, global = true, value_name = "FILE", value_hint = ValueHint::FilePath, display_order = 100)]
    pub module: Option<PathBuf>,

    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Show what the policy would change: privileges, addresses, and where each Service answers
    #[command(after_help = "\
Examples:
  svclb plan
  kubectl get nodes,svc,ds,pods,endpointslices,networkpolicies -A -o yaml > cluster.yaml
  svclb plan cluster.yaml --settings deploy/policy.yaml
  svclb plan cluster.yaml --nat 203.0.113.11=192.0.2.11 --extra-address node1=192.0.2.111

It changes nothing. Exit status 1 means that a Service would stop answering somewhere that it should.")]
    Plan(Plan),

    /// Publish the policy's module to a registry, from which Kubewarden can then pull it
    #[command(after_help = "\
Examples:
  svclb push --registry registry.example.com/policies
  svclb push --registry 192.0.2.1:5000/policies --plain-http

It publishes the module that this svclb carries, or that of --module, with the credentials of
docker login, and prints its reference.")]
    Push(Push),

    /// Install or upgrade the policy and all that it needs, and back out if a step fails
    #[command(after_help = "\
Examples:
  sudo svclb install --pool 192.0.2.240/29
  svclb install --pool 192.0.2.240/29 --ssh --ssh-user pi
  svclb install --settings settings.yaml --dry-run
  svclb install --registry registry.example.com/policies

--settings replaces all installed settings, and without it they stay. If it is cut short, run it again.
Exit status 1 means that it refused, or backed out.")]
    Install(Install),

    /// Print or install the files that make the nodes answer for the pool's addresses
    #[command(after_help = "\
Examples:
  svclb network --ssh
  svclb network --output-dir nodes
  svclb network cluster.yaml --settings settings.yaml --node node1

Without --ssh it changes nothing, and ends with the commands that install the files.")]
    Network(NodeFiles),

    /// Show the pools, who has each address and on which node, and who waits
    #[command(after_help = "It connects to no Service. svclb verify does.")]
    Status(Status),

    /// Check that every pod and status is what the policy wants, and make real connections
    #[command(after_help = "Exit status 1 means that something is broken.")]
    Verify(Verify),

    /// Remove the policy, and go back to k3s's own load balancer pods
    #[command(after_help = "\
It needs no registry, and also cleans up after a policy that was simply deleted.
Exit status 1 means that it refused, or backed out.")]
    Uninstall(Uninstall),

    /// Print Services and their DaemonSets as the policy would leave them
    #[command(after_help = "Example:\n  svclb mutate --diff service.yaml")]
    Mutate {
        #[command(flatten)]
        input: Input,
        /// Print only what changes
        #[arg(long)]
        diff: bool,
        /// YAML documents, or one JSON List
        #[arg(short, long, value_name = "FORMAT", default_value = "yaml", conflicts_with = "diff")]
        output: ObjectFormat,
    },

    /// Print the HAProxy and nginx configurations that a Service's pods would get
    #[command(
        after_help = "Example:\n  kubectl get service traefik -n kube-system -o yaml | svclb config -"
    )]
    Config {
        #[command(flatten)]
        input: Input,
    },

    /// Play a scenario file against a model of a cluster, and check what it expects
    #[command(after_help = "Example:\n  svclb simulate examples/scenarios/port-clash.yaml")]
    Simulate {
        /// A scenario file, or - for standard input
        #[arg(value_hint = ValueHint::FilePath)]
        scenario: PathBuf,
    },

    /// Print the AdmissionResponse to one request, as kwctl does
    #[command(after_help = "Example:\n  svclb review request.json --cluster service.yaml")]
    Review {
        /// An AdmissionReview or its request, or - for standard input
        #[arg(value_hint = ValueHint::FilePath)]
        request: PathBuf,
        /// Objects that answer the policy's lookups. Without any, lookups fail
        #[arg(long, value_name = "FILE", value_hint = ValueHint::AnyPath)]
        cluster: Vec<PathBuf>,
    },

    /// Print a completion script for a shell
    #[command(
        after_help = "Example:\n  svclb completions bash > ~/.local/share/bash-completion/completions/svclb"
    )]
    Completions { shell: clap_complete::Shell },
}

#[derive(Args)]
pub struct Input {
    /// YAML or JSON files, folders of them, or - for standard input
    #[arg(required = true, value_name = "FILE", value_hint = ValueHint::AnyPath)]
    pub files: Vec<PathBuf>,
}

#[derive(Args)]
pub struct Plan {
    /// YAML or JSON files, folders of them, or - for standard input [default: the live cluster]
    #[arg(value_name = "FILE", value_hint = ValueHint::AnyPath, conflicts_with_all = ["kubeconfig", "context"])]
    pub files: Vec<PathBuf>,
    /// `wide` names every node and address; `json` has every path
    #[arg(short, long, value_name = "FORMAT", default_value = "text")]
    pub output: PlanFormat,
    /// Exit with status 1 also if a Service could not be read or rendered, or there is no verdict
    #[arg(long)]
    pub strict: bool,
    #[command(flatten)]
    pub network: NetworkFlags,
    #[command(flatten)]
    pub access: Access,
}

#[derive(Args)]
pub struct NodeFiles {
    /// YAML or JSON files, folders of them, or - for standard input [default: the live cluster]
    #[arg(value_name = "FILE", value_hint = ValueHint::AnyPath, conflicts_with_all = ["kubeconfig", "context", "ssh", "ssh_user"])]
    pub files: Vec<PathBuf>,
    /// Write the files, into a folder for each node in DIR, instead of printing them
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath, conflicts_with_all = ["ssh", "ssh_user"])]
    pub output_dir: Option<PathBuf>,
    #[command(flatten)]
    pub ssh: Ssh,
    #[command(flatten)]
    pub options: network::Options,
    #[command(flatten)]
    pub access: Access,
}

#[derive(Args)]
pub struct Push {
    /// The registry and a path within it. The module becomes REGISTRY/svclb-policy:vVERSION
    #[arg(long, value_name = "REGISTRY", value_parser = registry)]
    pub registry: String,
    /// Speak HTTP without TLS, which sends any password in the clear. Implied for localhost
    #[arg(long)]
    pub plain_http: bool,
}

#[derive(Args)]
pub struct Install {
    /// The registry that you gave to `svclb push` [default: the installed policy's, else the one
    /// that this svclb was released to]
    #[arg(long, value_name = "REGISTRY", value_parser = registry)]
    pub registry: Option<String>,
    /// Let the cluster serve the module to itself. This is the default where there is no registry
    #[arg(long, conflicts_with = "registry")]
    pub in_cluster: bool,
    /// Addresses to hand out, such as 192.0.2.240/29. Sets addressPool, and on a first install
    /// dataPlane: direct. Repeatable
    #[arg(long, value_name = "RANGE")]
    pub pool: Vec<String>,
    /// The PolicyServer that runs both policies [default: the installed policy's, else one of its own
    /// with --in-cluster, else `default`]
    #[arg(long, value_name = "NAME")]
    pub policy_server: Option<String>,
    /// Print the manifests and the remaining steps, and change nothing
    #[arg(long)]
    pub dry_run: bool,
    /// Go on although the plan says that a Service would stop answering, or wait for a port
    #[arg(long)]
    pub allow_lost_paths: bool,
    /// Do not pull the images first
    #[arg(long)]
    pub no_prepull: bool,
    #[command(flatten)]
    pub options: live::InstallOptions,
    #[command(flatten)]
    pub change: Change,
    #[command(flatten)]
    pub network: NetworkFlags,
}

#[derive(Args)]
#[group(skip)]
pub struct Uninstall {
    #[command(flatten)]
    pub options: live::Uninstall,
    #[command(flatten)]
    pub change: Change,
}

#[derive(Args)]
pub struct Change {
    /// Do not ask first. Needed where there is no terminal
    #[arg(short, long)]
    pub yes: bool,
    /// How long each wait may go without progress
    #[arg(long, value_name = "DURATION", default_value = "5m", value_parser = humantime::parse_duration)]
    pub timeout: Duration,
    #[command(flatten)]
    pub ssh: Ssh,
    #[command(flatten)]
    pub access: Access,
}

#[derive(Args)]
pub struct Status {
    /// `json` has the same, with no list cut short
    #[arg(short, long, value_name = "FORMAT", default_value = "text")]
    pub output: ReportFormat,
    #[command(flatten)]
    pub access: Access,
}

#[derive(Args)]
pub struct Verify {
    /// `json` has the same findings
    #[arg(short, long, value_name = "FORMAT", default_value = "text")]
    pub output: ReportFormat,
    #[command(flatten)]
    pub network: NetworkFlags,
    #[command(flatten)]
    pub access: Access,
}

#[derive(Args)]
#[command(next_help_heading = "Your network, which the cluster cannot tell")]
pub struct NetworkFlags {
    /// kube-proxy's mode [default: what the Nodes were started with, else iptables]
    #[arg(long, value_name = "MODE")]
    pub kube_proxy: Option<KubeProxy>,
    /// The client's address, once for each family [default: one that each Service allows]
    #[arg(long, value_name = "IP")]
    pub client: Vec<IpAddr>,
    /// An address that a router maps to a node
    #[arg(long, value_name = "OUTSIDE=INSIDE")]
    pub nat: Vec<Nat>,
    /// A floating, VPN or second address that a node holds
    #[arg(long, value_name = "NODE=IP")]
    pub extra_address: Vec<ExtraAddress>,
}

impl From<NetworkFlags> for Network {
    fn from(flags: NetworkFlags) -> Self {
        let NetworkFlags { kube_proxy, client, nat, extra_address } = flags;
        Self { kube_proxy, clients: client, nat, extra_addresses: extra_address }
    }
}

fn registry(text: &str) -> Result<String, &'static str> {
    let bare = text.trim_start_matches("registry://");
    let is_plain = bare.chars().all(|it| it.is_ascii_alphanumeric() || "._-:/[]".contains(it));
    match is_plain && !bare.is_empty() && !bare.contains("//") {
        true => Ok(bare.to_owned()),
        false => Err("expected a registry and a path, such as registry.example.com/policies"),
    }
}

#[derive(Clone, Copy, ValueEnum)]
pub enum ReportFormat {
    Text,
    Json,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum PlanFormat {
    Text,
    Wide,
    Json,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum ObjectFormat {
    Yaml,
    Json,
}
