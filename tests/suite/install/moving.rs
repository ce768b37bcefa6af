//! Installing and uninstalling while ServiceLB is off, as in a move from MetalLB and back.

use rstest::rstest;
use serde_json::{Value, json};
use svclb_harness::live::{InstallOptions, Kind, Outcome};

use crate::support::lab::*;
use crate::support::*;

const OFF: &str = "--disable=servicelb";
const GIVEN: [(&str, &str); 3] =
    [("dns", "192.0.2.241"), ("web", "192.0.2.242"), ("blog", "192.0.2.243")];

/// `web` and `blog` both have port 80.
fn with_another_load_balancer() -> Lab {
    let mut lab = Lab::new();
    lab.start_k3s_with(OFF);
    add(&mut lab.site, "blog", 80, &[]);
    for (name, address) in GIVEN {
        lab.patch(Kind::Service, &name.into(), json!({"metadata": {"finalizers": null}}));
        lab.site.cluster.write_foreign_status(&name.into(), address.parse().unwrap()).unwrap();
        lab.site.network.extra_addresses.push(format!("node1={address}").parse().unwrap());
    }
    lab
}

fn pool(data_plane: &str) -> Value {
    json!({"dataPlane": data_plane, "addressPool": ["192.0.2.240-192.0.2.247"]})
}

fn install_early(lab: &mut Lab, settings: &Value) -> anyhow::Result<Outcome> {
    let mut options = InstallOptions::default();
    options.before_servicelb = true;
    lab.installing(settings, true, |install, session| install.run_with(session, options))
}

#[track_caller]
fn assert_kept(lab: &Lab) {
    for (name, address) in GIVEN {
        assert_eq!(Vec::from_iter(lab.service(name).listed()), [address]);
    }
}

#[rstest]
fn every_service_keeps_its_address_and_no_klipper_lb_ever_starts(
    #[values("direct", "proxy")] data_plane: &str,
    #[values(None, Some(Kind::ServiceAccount))] hidden: Option<Kind>,
) {
    let mut lab = Lab { hidden, ..with_another_load_balancer() };
    lab.assert_undone(&["Refused", "--before-servicelb"], |lab| lab.install(&pool(data_plane)));
    for _ in 0..2 {
        lab.assert_done(|lab| install_early(lab, &pool(data_plane)));
    }
    assert_mentions(
        &lab.said,
        &["It still answers at 192.0.2.242:80.", "Leave ServiceLB off for now"],
    );
    assert_eq!(lab.said.contains("Pulling"), data_plane == "proxy", "{}", lab.said);
    assert_kept(&lab);
    let (broken, report) = lab.verify();
    assert_eq!(broken, 0, "{report}");
    assert_mentions(report, &["not checked while ServiceLB is off", "served: 192.0.2.242:80"]);

    lab.site.cluster.take_events();
    lab.start_k3s_with("");
    assert_kept(&lab);
    let events = lab.site.cluster.take_events();
    assert!(!events.iter().any(|it| it.message.contains("klipper pod")), "{events:?}");
    let (broken, report) = lab.verify();
    assert_eq!(broken, 0, "{report}");
}

#[test]
fn a_pool_without_a_services_address_is_refused() {
    let mut lab = with_another_load_balancer();
    let settings = json!({"dataPlane": "direct", "addressPool": ["192.0.2.241-192.0.2.242"]});
    lab.assert_undone(&["Refused", "default/blog"], |lab| install_early(lab, &settings));
}

#[test]
fn a_failed_early_install_takes_its_marks_off_again() {
    let mut lab = with_another_load_balancer();
    lab.once = |site| site.cluster.store().services[&"dns".into()].metadata.labels.is_some();
    lab.meanwhile = Some(|site| {
        site.cluster.set_policy_down(true);
        true
    });
    let words = ["BackedOut", "converting default/web"];
    lab.assert_undone(&words, |lab| install_early(lab, &pool("direct")));
}

#[rstest]
#[case::before_servicelb_has_run(false)]
#[case::on_the_way_back(true)]
fn while_servicelb_is_off_an_uninstall_opens_nothing_and_needs_no_flag(#[case] has_run: bool) {
    let mut lab = with_another_load_balancer();
    let before = lab.state();
    lab.assert_done(|lab| install_early(lab, &pool("direct")));
    if has_run {
        lab.start_k3s_with("");
        lab.assert_undone(&["Refused", "--open-addresses"], Lab::uninstall);
        lab.start_k3s_with(OFF);
    }
    lab.assert_done(Lab::uninstall);
    assert_same(&before, &lab.state());
}
