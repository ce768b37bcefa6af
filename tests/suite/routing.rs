//! HTTP routes and statistics: real requests through HAProxy, with dnsmasq as cluster DNS.

use std::collections::BTreeSet;

use rstest::rstest;
use serde_json::json;

use crate::support::pod::*;
use crate::support::sockets::*;
use crate::support::*;

/// The pod of default/web, and that Service's own backend.
fn start(annotations: &[(&str, &str)]) -> (Container, Backend) {
    let service = annotated(annotated(service(json!({})), &[("http-ports", "80")]), annotations);
    let daemon_set = created(&json!({"routeNamespaces": ["default"], "stats": true}), &service);
    (Container::start(&daemon_set, "lb-tcp-80"), http("10.43.0.80:80", "own"))
}

/// Each entry is an address and the name of a Service in `default`.
fn hosts(entries: &[(&str, &str)]) -> String {
    entries
        .iter()
        .map(|(address, name)| format!("{address} {name}.default.svc.cluster.local\n"))
        .collect()
}

/// Who answered, the target that it saw and the prefix; or the status, if no backend did.
fn ask_from(client: &str, target: &str) -> String {
    let response = get(client, "10.42.0.5:80", target, "X-Forwarded-Prefix: /forged\r\n");
    let (head, body) = response.split_once("\r\n\r\n").unwrap();
    let Some((name, request)) = body.split_once(" got GET ") else { return head[9..12].to_owned() };
    let prefixes: String =
        request.lines().filter_map(|line| line.strip_prefix("x-forwarded-prefix:")).collect();
    format!("{name} {}{prefixes}", request.split(' ').next().unwrap())
}

fn ask(target: &str) -> String {
    ask_from(CLIENT, target)
}

#[track_caller]
fn until(target: &str, expected: &str) {
    eventually(&format!("{target} gives {expected}"), || ask(target) == expected);
}

#[test]
fn the_longest_prefix_wins_on_whole_segments() {
    isolated(|| {
        let _dns = Dns::start(&hosts(&[("10.43.1.1", "shop"), ("10.43.1.2", "api")]), &[]);
        let _pod = start(&[("routes", " /web = shop : 8080 ,\r\n\n/web/v1.0/=api,")]);
        let _backends = (http("10.43.1.1:8080", "shop"), http("10.43.1.2:80", "api"));
        until("/web", "shop / /web");
        until("/web/v1.0", "api / /web/v1.0");
        for (target, expected) in [
            ("/web/", "shop / /web"),
            ("/web?q=1", "shop /?q=1 /web"),
            ("/web/a/b?q=/web&r=%20", "shop /a/b?q=/web&r=%20 /web"),
            ("/web/v1.0/users", "api /users /web/v1.0"),
            ("/web/v1x0", "shop /v1x0 /web"),
            ("/webapp", "own /webapp"),
            ("/shop", "own /shop"),
            ("/", "own /"),
        ] {
            assert_eq!(ask(target), expected, "{target}");
        }
    });
}

#[test]
fn the_wildcard_reaches_every_service_of_the_namespace_and_nothing_else() {
    isolated(|| {
        let known = [
            ("10.43.1.1", "shop"),
            ("10.43.1.2", "api"),
            ("203.0.113.9", "outside"),
            ("10.43.1.9", "a.b"),
        ];
        let dns = Dns::start(&(hosts(&known) + "10.43.1.9 secret.other.svc.cluster.local\n"), &[]);
        let _pod = start(&[("routes", "*, /shop/admin=api")]);
        let addresses = [
            ("10.43.1.1:80", "shop"),
            ("10.43.1.1:8080", "shop8080"),
            ("10.43.1.2:80", "api"),
            ("10.43.1.3:80", "new"),
            ("203.0.113.9:80", "outside"),
            ("10.43.1.9:80", "secret"),
        ];
        let _backends = addresses.map(|(address, name)| http(address, name));
        until("/shop/admin", "api / /shop/admin");
        for (target, expected) in [
            ("/shop", "shop / /shop"),
            ("/shop/cart?q=1", "shop /cart?q=1 /shop"),
            ("/shop:8080/cart", "shop8080 /cart /shop:8080"),
            ("/shop:65536/", "400"),
            ("/shop:0/", "own /shop:0/"),
            ("/outside", "403"),
            ("/a.b", "own /a.b"),
            ("/secret.other", "own /secret.other"),
            ("/secret.other.svc.cluster.local./", "own /secret.other.svc.cluster.local./"),
            ("/new", "own /new"),
        ] {
            assert_eq!(ask(target), expected, "{target}");
        }
        dns.set_hosts(&hosts(&[("10.43.1.3", "new")]));
        until("/new", "new / /new");
    });
}

#[test]
fn a_name_that_is_no_service_is_not_asked_for_again() {
    isolated(|| {
        let dns = Dns::start("", &[]);
        let _pod = start(&[("routes", "*")]);
        assert_eq!(ask("/login"), "own /login");
        // Each retry would cost the request a second.
        assert_eq!(dns.log().matches("query[A] login.").count(), 1, "{}", dns.log());
    });
}

#[rstest]
#[case::ipv4_cidrs(&["10.43.0.0/16"], &[("10.43.1.1", "shop"), ("fd00:43::81", "shop")])]
#[case::ipv4_service(&["10.43.0.0/16", "fd00:43::/112"], &[("10.43.1.1", "shop")])]
fn the_wildcard_serves_an_ipv6_client_over_ipv4(
    #[case] cidrs: &[&str],
    #[case] names: &[(&str, &str)],
) {
    isolated(|| {
        let _dns = Dns::start(&hosts(names), &[]);
        let dual = service(
            json!({"spec": {"clusterIPs": ["10.43.0.80", "fd00:43::80"], "ipFamilies": ["IPv4", "IPv6"]}}),
        );
        let daemon_set = created(
            &json!({"routeNamespaces": ["*"], "routeCidrs": cidrs}),
            &annotated(dual, &[("http-ports", "80"), ("routes", "*")]),
        );
        let _running = (Container::start(&daemon_set, "lb-tcp-80"), http("10.43.1.1:80", "shop"));
        assert_mentions(
            get("2001:db8::2", "[fd00:42::5]:80", "/shop", ""),
            &["shop got", "x-forwarded-for: 2001:db8::2"],
        );
    });
}

#[test]
fn a_route_at_the_root_takes_what_is_left() {
    isolated(|| {
        let _dns = Dns::start(&hosts(&[("10.43.1.1", "home"), ("10.43.1.2", "api")]), &[]);
        let _pod = start(&[("routes", "/=home, *")]);
        let _backends = (http("10.43.1.1:80", "home"), http("10.43.1.2:80", "api"));
        until("/about?q", "home /about?q");
        assert_eq!(ask("/api/x"), "api /x /api");
    });
}

fn answering(requests: usize) -> Vec<String> {
    (0..requests)
        .map(|_| ask("/app").split(' ').next().unwrap().to_owned())
        .collect::<BTreeSet<_>>()
        .into_iter()
        .collect()
}

#[test]
fn a_headless_route_follows_its_endpoints_without_a_reload() {
    isolated(|| {
        let dns = Dns::start("", &[]);
        let (container, _own) = start(&[("routes", "/app=app:8080")]);
        let processes = container.processes();
        assert_eq!(ask("/app"), "503");

        let endpoints = [("10.42.1.1", "app"), ("10.42.1.2", "app"), ("10.42.1.3", "app")];
        let (a, _b, _c) =
            (http("10.42.1.1:8080", "a"), http("10.42.1.2:8080", "b"), http("10.42.1.3:8080", "c"));
        dns.set_hosts(&hosts(&endpoints[..2]));
        eventually("both answer", || answering(6) == ["a", "b"]);
        dns.set_hosts(&hosts(&endpoints));
        eventually("an added endpoint answers", || answering(6) == ["a", "b", "c"]);

        drop(a);
        assert_eq!(
            answering(6),
            ["b", "c"],
            "no request fails while the killed endpoint is still in DNS"
        );
        eventually("it is taken out", || container.log("stdout").contains("is DOWN"));
        dns.set_hosts(&hosts(&endpoints[2..]));
        eventually("a removed endpoint gets nothing", || answering(6) == ["c"]);
        assert_eq!(container.processes(), processes);
    });
}

#[rstest]
#[case("roundrobin", 2)]
#[case("leastconn", 2)]
#[case("source", 1)]
fn the_algorithm_chooses_among_the_endpoints(#[case] algorithm: &str, #[case] per_client: usize) {
    isolated(|| {
        let _dns = Dns::start(&hosts(&[("10.42.1.1", "app"), ("10.42.1.2", "app")]), &[]);
        let _backends = (http("10.42.1.1:8080", "a"), http("10.42.1.2:8080", "b"));
        let _pod = start(&[("routes", "/app=app:8080"), ("algorithm", algorithm)]);
        let of_many_clients = || {
            (1..40)
                .map(|host| ask_from(&format!("198.51.100.{host}"), "/app"))
                .collect::<BTreeSet<_>>()
        };
        eventually("both answer", || {
            of_many_clients() == ["a / /app".to_owned(), "b / /app".to_owned()].into()
        });
        assert_eq!(answering(10).len(), per_client);
    });
}

#[test]
fn an_external_name_leads_out_of_the_cluster() {
    isolated(|| {
        let _dns =
            Dns::start("203.0.113.9 far.example\n", &["far.default.svc.cluster.local,far.example"]);
        let _pod = start(&[("routes", "/far=far:9200")]);
        let _backend = http("203.0.113.9:9200", "far");
        until("/far/_search", "far /_search /far");
    });
}

#[test]
fn the_proxy_starts_and_serves_without_dns() {
    isolated(|| {
        let _pod = start(&[("routes", "/app=app")]);
        assert_eq!([ask("/app"), ask("/")], ["503", "own /"]);
    });
}

#[rstest]
#[case("80:443", "shop.example", "https://shop.example/a?b=c")]
#[case("80:443", "shop.example:80", "https://shop.example/a?b=c")]
#[case("80:8443", "[2001:db8::11]:80", "https://[2001:db8::11]:8443/a?b=c")]
#[case("80:8443", "[2001:db8::11]", "https://[2001:db8::11]:8443/a?b=c")]
fn an_http_port_redirects_to_https(
    #[case] ports: &str,
    #[case] host: &str,
    #[case] location: &str,
) {
    isolated(|| {
        let _pod = start(&[("https-redirect", ports)]);
        assert_mentions(
            get(CLIENT, "10.42.0.5:80", "/a?b=c", &format!("Host: {host}\r\n")),
            &[" 308 ", &format!("location: {location}\r\n")],
        );
    });
}

#[test]
fn health_statistics_and_metrics_are_on_the_pod_only_port() {
    isolated(|| {
        let _pod = start(&[]);
        for address in ["10.42.0.5:1936", "127.0.0.1:1936"] {
            assert_mentions(get("127.0.0.1", address, "/healthz", ""), &["200 OK"]);
            assert_mentions(
                get("127.0.0.1", address, "/metrics", ""),
                &["haproxy_frontend_current_sessions"],
            );
            let page = get("127.0.0.1", address, "/stats", "");
            assert!(
                page.contains("Statistics Report") && !page.contains("<form method=\"post\""),
                "{page}"
            );
        }
        assert_eq!(
            ["/healthz", "/stats", "/metrics"].map(ask),
            ["own /healthz", "own /stats", "own /metrics"]
        );
    });
}
