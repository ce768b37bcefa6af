//! The command line.

use std::net::IpAddr;
use std::path::PathBuf;

use clap::{Args, Parser, Subcommand, ValueEnum, ValueHint};
use svclb_harness::traffic::{ExtraAddress, KubeProxy, Nat};

/// See what svclb-policy would do to a k3s or RKE2 cluster, before it does
#[derive(Parser)]
#[command(
    name = "svclb",
    version,
    after_help = "\
Examples:
  kubectl get nodes,svc,ds,pods,endpointslices -A -o yaml | svclb plan -
  svclb mutate --diff service.yaml
  helm template my-chart | svclb config -

Exit status: 0 if all is well, 1 for a lost path, a denial in mutate or config, or a failed
expectation, and 2 for bad input."
)]
pub struct Arguments {
    /// The policy's settings, or a ClusterAdmissionPolicy that holds them
    #[arg(long, global = true, value_name = "FILE", value_hint = ValueHint::FilePath, display_order = 100)]
    pub settings: Option<PathBuf>,

    /// Run this WebAssembly module instead of the linked-in policy
    #[arg(long, global = true, value_name = "FILE", value_hint = ValueHint::FilePath, display_order = 100)]
    pub module: Option<PathBuf>,

    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Compare privileges, status and every way in, without the policy and with it
    #[command(after_help = "\
Examples:
  kubectl get nodes,svc,ds,pods,endpointslices -A -o yaml > cluster.yaml
  svclb plan cluster.yaml --settings deploy/policy.yaml
  svclb plan cluster.yaml --nat 203.0.113.11=192.0.2.11 --extra-address node1=192.0.2.111

Exit status 1 means that a rightful path is lost.")]
    Plan(Plan),

    /// Print Services and DaemonSets after admission. A Service brings its DaemonSet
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

    /// Print the proxy configurations that would be mounted
    #[command(
        after_help = "Example:\n  kubectl get service traefik -n kube-system -o yaml | svclb config -"
    )]
    Config {
        #[command(flatten)]
        input: Input,
    },

    /// Play steps against a model cluster, and check expectations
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
    #[command(flatten)]
    pub input: Input,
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
    /// `wide` names every node and address; `json` has every path
    #[arg(short, long, value_name = "FORMAT", default_value = "text")]
    pub output: PlanFormat,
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
