//! A set of ports, kept as ranges, so that a telephone server's thousand are as cheap as one.

use std::fmt::{self, Display};

use super::keyword::Keyword;
use super::net::{Port, Protocol, parse_port};

/// `TCP/80,UDP/10000-10999`
#[derive(Clone, Default, PartialEq)]
pub struct Ports(Vec<Span>);

/// Both ends are included. Those of a set are sorted, and neither overlap nor touch.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Span {
    protocol: Protocol,
    first: Port,
    last: Port,
}

impl Ports {
    pub const NONE: Self = Self(Vec::new());

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Leaves out what makes no sense.
    pub fn parse(text: &str) -> Self {
        let span = |entry: &str| {
            let (protocol, numbers) = entry.split_once('/')?;
            let (first, last) = numbers.split_once('-').unwrap_or((numbers, numbers));
            let (first, last) = (parse_port(first)?, parse_port(last)?);
            (first <= last).then_some(Span {
                protocol: Protocol::parse(protocol).ok()?,
                first,
                last,
            })
        };
        Self::joining(text.split(',').filter_map(span).collect())
    }

    fn joining(mut spans: Vec<Span>) -> Self {
        spans.sort_unstable();
        spans.dedup_by(|next, kept| {
            let touches =
                next.protocol == kept.protocol && next.first <= kept.last.saturating_add(1);
            if touches {
                kept.last = kept.last.max(next.last);
            }
            touches
        });
        Self(spans)
    }

    pub fn contains(&self, (protocol, number): (Protocol, Port)) -> bool {
        let at = self.0.partition_point(|span| (span.protocol, span.last) < (protocol, number));
        self.0.get(at).is_some_and(|span| span.protocol == protocol && span.first <= number)
    }
}

impl FromIterator<(Protocol, Port)> for Ports {
    fn from_iter<I: IntoIterator<Item = (Protocol, Port)>>(ports: I) -> Self {
        let span = |(protocol, number)| Span { protocol, first: number, last: number };
        Self::joining(ports.into_iter().map(span).collect())
    }
}

impl Display for Ports {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, Span { protocol, first, last }) in self.0.iter().enumerate() {
            let comma = if index == 0 { "" } else { "," };
            write!(f, "{comma}{}/{first}", protocol.as_str())?;
            if first != last {
                write!(f, "-{last}")?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use rstest::rstest;

    use super::*;

    #[rstest]
    #[case("UDP/53,TCP/53", "TCP/53,UDP/53")]
    #[case("TCP/81,TCP/80,TCP/83", "TCP/80-81,TCP/83")]
    #[case("UDP/1-65535,UDP/7-9,UDP/65535", "UDP/1-65535")]
    #[case("TCP/9-7,TCP/0,ICMP/1,,80,SCTP/5", "SCTP/5")]
    fn has_one_spelling(#[case] text: &str, #[case] spelling: &str) {
        assert_eq!(Ports::parse(text).to_string(), spelling);
    }

    #[test]
    fn contains_the_ends_of_a_range_in_its_protocol_alone() {
        let ports = Ports::parse("TCP/2-3,UDP/5");
        let found = |protocol| -> Vec<u16> {
            (1..7).filter(|it| ports.contains((protocol, Port::new(*it).unwrap()))).collect()
        };
        assert_eq!([found(Protocol::Tcp), found(Protocol::Udp)], [vec![2, 3], vec![5]]);
    }
}
