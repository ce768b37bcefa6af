//! What one write means for everybody's addresses, as a table. Each case runs with pods and without,
//! behind a list that is current and one that lags, and nobody writes again to put things right.

use rstest::rstest;
use serde_json::{Value, json};
use svclb_harness::cluster::Refusal;
use svclb_harness::objects::Service;

use self::Outcome::{At, Denied, DoesNotSay, Says, Waits};
use self::Write::{Apply, Delete, InAnOutage, Together};
use super::{ASSIGNED, Home, NODES};
use crate::support::plans::balancer;
use crate::support::*;

const A: &str = "192.0.2.240";
const B: &str = "192.0.2.241";
const BOTH: &str = "192.0.2.240,192.0.2.241";
/// In `addressCidrs`, and not in the pool.
const OWN: &str = "192.0.2.111";

const METAL_LB: &str = "metallb.io/loadBalancerIPs";
const KUBE_VIP: &str = "kube-vip.io/loadbalancerIPs";
const ADDRESSES: &str = "svclb-policy/addresses";
const KEY: &str = "metallb.io/allow-shared-ip";

fn svc(name: &str, ports: &[u16]) -> Value {
    let port = |number: &u16| json!({"name": format!("p{number}"), "port": number});
    balancer(name, json!({"ports": ports.iter().map(port).collect::<Value>()}))
}

trait With {
    fn spec(self, key: &str, value: Value) -> Value;
    fn with(self, annotation: &str, value: &str) -> Value;
    fn pin(self, address: &str) -> Value;
}

impl With for Value {
    fn spec(self, key: &str, value: Value) -> Value {
        merged(self, json!({"spec": {key: value}}))
    }

    fn with(self, annotation: &str, value: &str) -> Value {
        merged(self, json!({"metadata": {"annotations": {annotation: value}}}))
    }

    fn pin(self, address: &str) -> Value {
        self.spec("loadBalancerIP", address.into())
    }
}

/// Keeps the pool off `B`, so that a draw gives `A`.
fn blocker() -> Write {
    Apply(svc("blocker", &[1]).pin(B))
}

enum Write {
    Apply(Value),
    Together(Vec<Value>),
    /// An edit that is stored past the policy. For a Service without pods, it has to wait instead.
    InAnOutage(Value),
    Delete(&'static str),
}

enum Outcome {
    At(&'static str, &'static [&'static str]),
    Waits(&'static str),
    /// The last write is denied with these words.
    Denied(&'static [&'static str]),
    Says(&'static str),
    DoesNotSay(&'static str),
}

#[rstest]
// The draw passes over every kind of claim.
#[case::a_cluster_ip_services_external_ips_are_taken(
    vec![Apply(svc("x", &[1]).spec("type", "ClusterIP".into()).spec("externalIPs", json!([A]))), Apply(svc("a", &[80]))],
    &[At("a", &[B])]
)]
#[case::another_classes_pin_is_taken(
    vec![Apply(svc("x", &[1]).spec("loadBalancerClass", "example.com/lb".into()).pin(B)), Apply(svc("a", &[80]))],
    &[At("a", &[A])]
)]
#[case::an_advertised_address_is_taken(
    vec![Apply(svc("x", &[1]).with("svclb-policy/addresses", OWN).with("svclb-policy/advertise", A)), Apply(svc("a", &[80]))],
    &[At("a", &[B])]
)]
#[case::what_it_advertises_does_not_hold_up_its_own_draw(
    vec![Apply(svc("a", &[80]).with("svclb-policy/advertise", OWN))],
    &[At("a", &[OWN])]
)]
// A new Service waits, and comes right by itself.
#[case::a_full_pool_makes_it_wait(
    vec![blocker(), Apply(svc("a", &[80])), Apply(svc("b", &[81]))],
    &[At("a", &[A]), Waits("b"), Says("addressPool is full")]
)]
#[case::a_freed_address_goes_to_who_waits(
    vec![blocker(), Apply(svc("a", &[80])), Apply(svc("b", &[81])), Delete("a")],
    &[At("b", &[A])]
)]
#[case::a_taken_pin_makes_it_wait(
    vec![Apply(svc("b", &[80]).pin(OWN)), Apply(svc("a", &[80]).pin(OWN))],
    &[At("b", &[OWN]), Waits("a"), Says("default/b holds port 80/TCP on 192.0.2.111")]
)]
#[case::a_renamed_service_takes_over(
    vec![Apply(svc("old", &[80]).pin(OWN)), Apply(svc("new", &[80]).pin(OWN)), Delete("old")],
    &[At("new", &[OWN])]
)]
#[case::of_two_that_wait_one_takes_over(
    vec![Apply(svc("c", &[80]).pin(A)), Together(vec![svc("a", &[80]).pin(A), svc("b", &[80]).pin(A)]), Delete("c")],
    &[At("a", &[A]), Waits("b")]
)]
#[case::of_two_pins_at_once_one_wins(
    vec![Together(vec![svc("a", &[80]).pin(A), svc("b", &[80, 81]).pin(A)])],
    &[At("a", &[A]), Waits("b")]
)]
#[case::a_pin_waits_behind_external_ips(
    vec![Apply(svc("x", &[80]).spec("type", "ClusterIP".into()).spec("externalIPs", json!([A]))), Apply(svc("a", &[80]).pin(A))],
    &[Waits("a")]
)]
#[case::who_waits_holds_up_nobody(
    vec![Apply(svc("a", &[80]).pin(A)), Apply(svc("b", &[80, 81]).pin(A)), Apply(svc("c", &[81]).pin(A))],
    &[Waits("b"), At("c", &[A])]
)]
// Edits that would hurt.
#[case::a_port_that_a_sharer_has_is_denied(
    vec![blocker(), Apply(svc("a", &[80])), Apply(svc("b", &[443]).pin(A)), Apply(svc("a", &[80, 443]))],
    &[Denied(&["default/b", A, "443/TCP"]), At("a", &[A]), At("b", &[A])]
)]
#[case::so_is_one_that_comes_with_a_move_away_from_there(
    vec![Apply(svc("a", &[80]).pin(A)), Apply(svc("b", &[81]).pin(A)), Apply(svc("a", &[81]).pin(B))],
    &[Denied(&["default/b", A, "move this Service before"]), At("a", &[A])]
)]
#[case::a_pin_on_anothers_address_and_port_is_denied(
    vec![Apply(svc("a", &[80]).pin(A)), Apply(svc("b", &[80]).pin(B)), Apply(svc("b", &[80]).pin(A))],
    &[Denied(&["default/a", A, "80/TCP"]), At("b", &[B])]
)]
#[case::a_pin_that_is_no_address_is_denied(
    vec![Apply(svc("a", &[80]).pin(A)), Apply(svc("a", &[80]).with(METAL_LB, "192.0.2,241"))],
    &[Denied(&[METAL_LB, "192.0.2,241"]), At("a", &[A])]
)]
#[case::leaving_the_nodes_for_a_full_pool_is_denied(
    vec![
        blocker(),
        Apply(svc("a", &[80])),
        Apply(svc("b", &[81]).with("svclb-policy/addresses", "nodes")),
        Apply(svc("b", &[81]).with("svclb-policy/addresses", "pool")),
    ],
    &[Denied(&["addressPool is full"]), At("b", &NODES)]
)]
#[case::going_to_a_port_that_is_held_on_the_nodes_is_denied(
    vec![
        Apply(svc("b", &[80]).with("svclb-policy/addresses", "nodes")),
        Apply(svc("a", &[81]).pin(A)),
        Apply(svc("a", &[80]).pin(A).with("svclb-policy/addresses", "nodes")),
    ],
    &[Denied(&["default/b", "80/TCP", "every address"]), At("a", &[A])]
)]
#[case::external_ips_on_anothers_address_and_port_are_denied(
    vec![Apply(svc("a", &[80]).pin(A)), Apply(svc("b", &[80]).spec("externalIPs", json!([A])))],
    &[Denied(&["default/a", A, "externalIPs"])]
)]
#[case::advertising_anothers_address_and_port_is_denied(
    vec![Apply(svc("a", &[80]).pin(A)), Apply(svc("b", &[80]).pin(B)), Apply(svc("b", &[80]).pin(B).with("svclb-policy/advertise", A))],
    &[Denied(&["default/a", A]), At("b", &[B])]
)]
// Edits that do not.
#[case::a_free_port_is_added(
    vec![Apply(svc("a", &[80]).pin(A)), Apply(svc("a", &[80, 81]).pin(A)), Apply(svc("b", &[81]).pin(A))],
    &[At("a", &[A]), Waits("b")]
)]
#[case::a_port_that_is_given_up_goes_to_who_waits(
    vec![Apply(svc("a", &[80, 81]).pin(A)), Apply(svc("b", &[81]).pin(A)), Apply(svc("a", &[80]).pin(A))],
    &[At("a", &[A]), At("b", &[A])]
)]
#[case::a_new_pin_moves_it_and_frees_the_old_address(
    vec![blocker(), Apply(svc("a", &[80])), Apply(svc("b", &[80])), Apply(svc("a", &[80]).pin(OWN))],
    &[At("a", &[OWN]), At("b", &[A])]
)]
#[case::without_its_pin_it_keeps_the_address(
    vec![Apply(svc("a", &[80]).pin(A)), Apply(svc("b", &[80]).pin(B)), Apply(svc("a", &[80])), Apply(svc("b", &[80]))],
    &[At("a", &[A]), At("b", &[B])]
)]
#[case::also_one_that_it_advertises(
    vec![
        Apply(svc("x", &[1]).pin(A)),
        Apply(svc("y", &[1]).pin(B)),
        Apply(svc("a", &[80]).pin(A).with("svclb-policy/advertise", A)),
        Apply(svc("a", &[81]).with("svclb-policy/advertise", A)),
    ],
    &[At("a", &[A])]
)]
#[case::of_two_that_add_one_port_at_once_one_keeps_the_address(
    vec![
        Apply(svc("a", &[80]).pin(A)),
        Apply(svc("b", &[81]).pin(A)),
        Together(vec![svc("a", &[80, 443]).pin(A), svc("b", &[81, 443]).pin(A)]),
    ],
    &[At("a", &[A])]
)]
// Sharing keys.
#[case::a_key_shares_an_address(
    vec![blocker(), Apply(svc("a", &[53]).with(KEY, "k")), Apply(svc("b", &[54]).with("lbipam.cilium.io/sharing-key", "k"))],
    &[At("a", &[A]), At("b", &[A])]
)]
#[case::another_key_does_not(
    vec![blocker(), Apply(svc("a", &[53]).with(KEY, "k")), Apply(svc("b", &[54]).with(KEY, "l"))],
    &[At("a", &[A]), Waits("b")]
)]
#[case::nor_does_one_key_with_one_port(
    vec![Apply(svc("a", &[53]).with(KEY, "k").pin(B)), Apply(svc("b", &[53]).with(KEY, "k"))],
    &[At("a", &[B]), At("b", &[A])]
)]
#[case::a_pin_takes_its_partners_along_although_it_comes_last(
    vec![Together(vec![svc("a", &[53]).with(KEY, "k"), svc("b", &[54]).with(KEY, "k"), svc("c", &[55]).with(KEY, "k").pin(OWN)])],
    &[At("a", &[OWN]), At("b", &[OWN]), At("c", &[OWN])]
)]
#[case::so_does_a_pin_that_is_advertised_too(
    vec![Apply(svc("b", &[54]).with(KEY, "k").pin(OWN).with("svclb-policy/advertise", OWN)), Apply(svc("a", &[53]).with(KEY, "k"))],
    &[At("a", &[OWN]), At("b", &[OWN])]
)]
#[case::what_a_partner_only_advertises_is_not_shared(
    vec![Apply(svc("b", &[54]).with(KEY, "k").pin(A).with("svclb-policy/advertise", OWN)), Apply(svc("a", &[53]).with(KEY, "k"))],
    &[At("a", &[A]), At("b", &[OWN])]
)]
#[case::a_key_gives_every_address_that_the_partner_pins(
    vec![Together(vec![svc("a", &[53]).with(KEY, "k"), svc("b", &[54]).with(KEY, "k").with(METAL_LB, BOTH)])],
    &[At("a", &[A, B]), At("b", &[A, B]), DoesNotSay("waits")]
)]
#[case::a_key_alone_is_not_told_to_wait(
    vec![blocker(), Apply(svc("a", &[53]).with(KEY, "k"))],
    &[At("a", &[A]), DoesNotSay("waits")]
)]
#[case::a_pin_moves_no_partner_that_runs(
    vec![Apply(svc("x", &[1]).pin(B)), Apply(svc("a", &[53]).with(KEY, "k")), Apply(svc("b", &[54]).with(KEY, "k").pin(OWN))],
    &[At("a", &[A]), At("b", &[OWN])]
)]
// The words of other load balancers.
#[case::kube_vips_pin_holds(vec![Apply(svc("a", &[80]).with(KUBE_VIP, B))], &[At("a", &[B])])]
#[case::ciliums_pin_holds(vec![Apply(svc("a", &[80]).with("lbipam.cilium.io/ips", A))], &[At("a", &[A])])]
#[case::ciliums_older_pin_can_change(
    vec![Apply(svc("a", &[80]).with("io.cilium/lb-ipam-ips", A)), Apply(svc("a", &[80]).with("io.cilium/lb-ipam-ips", B))],
    &[At("a", &[B])]
)]
#[case::kube_vips_pin_moves_no_service_that_has_an_address(
    vec![blocker(), Apply(svc("a", &[80])), Apply(svc("a", &[80]).with(KUBE_VIP, B))],
    &[At("a", &[A]), Says("moves no Service that has an address")]
)]
#[case::every_address_of_a_pin_counts(
    vec![Apply(svc("a", &[80]).spec("ipFamilyPolicy", "RequireDualStack".into()).with(METAL_LB, "192.0.2.240, 192.0.2.241, 2001:db8:5::1"))],
    &[At("a", &[A, B, "2001:db8:5::1"])]
)]
#[case::a_part_that_does_not_count_is_named(
    vec![Apply(svc("a", &[80]).with(METAL_LB, "192.0.2.240, 192.0.3.1"))],
    &[At("a", &[A]), Says("ignored: \"192.0.3.1\"")]
)]
#[case::dhcp_counts_as_no_pin(
    vec![blocker(), Apply(svc("a", &[80]).pin("0.0.0.0"))],
    &[At("a", &[A]), Says("asks for DHCP")]
)]
#[case::a_pools_name_is_ignored(
    vec![blocker(), Apply(svc("a", &[80]).with("metallb.universe.tf/address-pool", "dmz"))],
    &[At("a", &[A]), Says("there is one addressPool")]
)]
fn a_write_means(
    #[case] writes: Vec<Write>,
    #[case] outcomes: &[Outcome],
    #[values("proxy", "direct")] data_plane: &str,
    #[values(0, 5)] lag: usize,
) {
    play(&writes, outcomes, data_plane, lag);
}

/// Whoever had the address and port keeps them, although the other is older, or first by name.
#[rstest]
#[case::a_sharers_port(
    vec![Apply(svc("a", &[443]).pin(OWN)), Apply(svc("b", &[80]).pin(OWN)), InAnOutage(svc("a", &[443, 80]).pin(OWN))],
    &[At("b", &[OWN]), Waits("a")]
)]
#[case::taking_the_port_out_gives_the_address_back(
    vec![
        Apply(svc("x", &[1]).pin(B)),
        Apply(svc("a", &[443])),
        Apply(svc("b", &[80]).pin(A)),
        Delete("x"),
        InAnOutage(svc("a", &[443, 80])),
        Apply(svc("a", &[443])),
    ],
    &[At("a", &[A]), At("b", &[A])]
)]
#[case::the_mistake_blocks_no_other_write(
    vec![
        Apply(svc("a", &[443]).pin(A)),
        Apply(svc("b", &[80]).pin(A)),
        InAnOutage(svc("a", &[443, 80]).pin(A)),
        Apply(svc("a", &[443, 80]).pin(A).with("example.com/note", "x")),
        Apply(svc("b", &[80, 81]).pin(A)),
    ],
    &[At("b", &[A]), Waits("a")]
)]
#[case::a_service_of_another_type_claims_nothing(
    vec![
        blocker(),
        Apply(svc("a", &[80])),
        InAnOutage(svc("a", &[80]).spec("type", "ClusterIP".into())),
        Apply(svc("b", &[81])),
    ],
    &[At("b", &[A])]
)]
#[case::nor_does_its_pin(
    vec![blocker(), Apply(svc("a", &[80]).with(METAL_LB, A)), InAnOutage(svc("a", &[80]).with(METAL_LB, A).spec("type", "ClusterIP".into())), Apply(svc("b", &[80]))],
    &[At("b", &[A])]
)]
#[case::a_mistyped_pin_wakes_no_ignored_one(
    vec![Apply(svc("x", &[1]).pin(B)), Apply(svc("a", &[80])), Apply(svc("a", &[80]).with(KUBE_VIP, B)), InAnOutage(svc("a", &[80]).with(KUBE_VIP, B).pin("192.0.3.240"))],
    &[At("a", &[A])]
)]
#[case::nor_beside_a_pin_that_counted(
    vec![Apply(svc("a", &[80]).with(KUBE_VIP, B).pin(A)), InAnOutage(svc("a", &[80]).with(KUBE_VIP, B).pin("192.0.2.24O"))],
    &[At("a", &[A])]
)]
#[case::half_of_a_pin_mistyped(
    vec![Apply(svc("a", &[80]).with(METAL_LB, BOTH)), InAnOutage(svc("a", &[80]).with(METAL_LB, "192.0.2.240,192.0.2.24l"))],
    &[At("a", &[A, B])]
)]
#[case::half_of_our_annotation_mistyped(
    vec![Apply(svc("a", &[80]).with(ADDRESSES, BOTH)), InAnOutage(svc("a", &[80]).with(ADDRESSES, "192.0.2.240,192.0.2.24l"))],
    &[At("a", &[A, B])]
)]
#[case::anothers_pin(
    vec![Apply(svc("a", &[80]).pin(A)), Apply(svc("b", &[80]).pin(B)), InAnOutage(svc("a", &[80]).pin(B))],
    &[At("b", &[B]), At("a", &[A])]
)]
#[case::a_mistyped_pin(
    vec![blocker(), Apply(svc("a", &[80])), Apply(svc("b", &[80])), InAnOutage(svc("a", &[80]).pin("192.0.3.240")), Apply(svc("a", &[80, 81]).pin("192.0.3.240"))],
    &[At("a", &[A]), Waits("b"), Says("ignored: \"192.0.3.240\"")]
)]
#[case::one_more_address(
    vec![Apply(svc("a", &[80]).with(METAL_LB, A)), InAnOutage(svc("a", &[80]).with(METAL_LB, "192.0.2.240,192.0.2.241"))],
    &[At("a", &[A, B])]
)]
fn an_edit_that_is_stored_in_an_outage_means(
    #[case] writes: Vec<Write>,
    #[case] outcomes: &[Outcome],
    #[values(0, 5)] lag: usize,
) {
    play(&writes, outcomes, "proxy", lag);
}

#[track_caller]
fn play(writes: &[Write], outcomes: &[Outcome], data_plane: &str, lag: usize) {
    let mut home = Home::new(&json!({
        "dataPlane": data_plane,
        "addressPool": ["192.0.2.240-192.0.2.241", "2001:db8:5::1"],
        "addressCidrs": ["192.0.2.96/27"],
    }));
    home.0.set_list_lag(lag);
    let (mut said, mut refusal) = (String::new(), None);
    for write in writes {
        assert_eq!(refusal, None);
        let mut apply =
            |manifest: &Value| home.0.apply_service(&Service::new(manifest.clone()).unwrap());
        match write {
            Apply(manifest) => refusal = apply(manifest).err(),
            // An edit that comes second is denied, if the list shows the first.
            Together(manifests) => manifests.iter().for_each(|manifest| drop(apply(manifest))),
            InAnOutage(manifest) => {
                home.0.set_policy_down(true);
                home.apply(std::slice::from_ref(manifest));
                home.0.set_policy_down(false);
            }
            Delete(name) => home.0.delete_service(&(*name).into()).unwrap(),
        }
        said = home.then(|_| Ok(()));
    }
    for outcome in outcomes {
        match outcome {
            At(name, addresses) => assert_eq!(home.serves_on(name), *addresses, "{name}\n{said}"),
            Waits(name) => {
                let service = home.service(name);
                assert_eq!(
                    (service.annotation(ASSIGNED), service.ingress()),
                    (Some("pending"), &[][..])
                );
                assert!(
                    service.metadata.finalizers.is_none() && home.0.pods_of(&service).count() == 0
                );
            }
            Denied(words) => match refusal.take() {
                Some(Refusal::Denied(message)) => assert_mentions(message, words),
                other => panic!("not denied: {other:?}"),
            },
            DoesNotSay(words) => assert!(!said.contains(words), "{said}"),
            Says(words) => assert_mentions(&said, &[words]),
        }
    }
    assert_eq!(refusal, None);
}

#[rstest]
fn partners_that_come_at_once_agree_on_one_address(#[values(0, 1, 3, 8, 25)] lag: usize) {
    let mut home = Home::new(&json!({"addressPool": ["192.0.2.240-192.0.2.244"]}));
    home.0.set_list_lag(lag);
    let keyed = |name: &str, port, key| svc(name, &[port]).with(KEY, key);
    let [a, b, d, f] = [("a", 53, "k"), ("b", 53, "l"), ("d", 54, "k"), ("f", 54, "l")]
        .map(|(name, port, key)| keyed(name, port, key));
    home.apply(&[a, b, svc("c", &[53]), d, svc("e", &[53]), f, svc("g", &[53])]);
    let at = ["a", "b", "c", "e", "g"].map(|name| home.serves_on(name).concat());
    assert_eq!([home.serves_on("d").concat(), home.serves_on("f").concat()], at[..2]);
    assert_eq!(std::collections::BTreeSet::from(at).iter().filter(|it| !it.is_empty()).count(), 5);
}

#[test]
fn a_dual_stack_service_hears_once_that_the_pool_has_one_family() {
    let settings = json!({"addressPool": [A]});
    let dual = service(
        json!({"spec": {"ipFamilyPolicy": "RequireDualStack", "clusterIPs": null, "ipFamilies": null}}),
    );
    let (_, warnings) = admit_request(&settings, &request(&dual, None), Some(&[]));
    assert_eq!(warnings.len(), 1, "{warnings:?}");
    assert_mentions(&warnings[0], &["RequireDualStack", "no IPv6 range"]);
}
