//! `resources`: requests and limits that the API server will accept, spelled as it stores them.

use serde_json::{Map, Value};

use super::values::{Error, Field};

const NAMES: [&str; 3] = ["cpu", "ephemeral-storage", "memory"];
const DECIMAL: [&str; 6] = ["m", "", "k", "M", "G", "T"];
const BINARY: [&str; 5] = ["", "Ki", "Mi", "Gi", "Ti"];

/// A quantity for each of [`NAMES`].
type Amounts = [Option<Quantity>; 3];

#[derive(Default)]
pub struct Resources {
    requests: Amounts,
    limits: Amounts,
}

impl Resources {
    pub fn parse(field: &Field<'_>) -> Result<Self, Error> {
        let mut resources = Self::default();
        field.entries(&mut |key, field| match key {
            "requests" => read_amounts(field, &mut resources.requests),
            "limits" => read_amounts(field, &mut resources.limits),
            _ => Err(field.unknown(&["requests", "limits"])),
        })?;
        for ((name, request), limit) in NAMES.iter().zip(resources.requests).zip(resources.limits) {
            if let (Some(request), Some(limit)) = (request, limit)
                && request.thousandths > limit.thousandths
            {
                return Err(Error(format!(
                    "resources.requests.{name} is {}: expected at most the limit, {}",
                    request.canonical(),
                    limit.canonical()
                )));
            }
        }
        Ok(resources)
    }

    /// In bytes. To Kubernetes, a limit of 0 is none.
    pub fn memory_limit(&self) -> Option<u64> {
        let [.., memory] = self.limits;
        Some(memory?.thousandths / 1000).filter(|bytes| *bytes > 0)
    }

    /// A container's `resources`, if any are set.
    pub fn to_json(&self) -> Option<Value> {
        let amounts = |amounts: Amounts| {
            present(NAMES.into_iter().zip(amounts.map(|amount| Some(amount?.canonical().into()))))
        };
        present([("limits", amounts(self.limits)), ("requests", amounts(self.requests))])
    }
}

/// An object of the fields that have a value, if any has.
fn present(fields: impl IntoIterator<Item = (&'static str, Option<Value>)>) -> Option<Value> {
    let mut object = Map::new();
    object.extend(fields.into_iter().filter_map(|(key, value)| Some((key.to_owned(), value?))));
    (!object.is_empty()).then_some(object.into())
}

fn read_amounts(field: &Field<'_>, amounts: &mut Amounts) -> Result<(), Error> {
    field.entries(&mut |key, field| {
        let index =
            NAMES.iter().position(|name| *name == key).ok_or_else(|| field.unknown(&NAMES))?;
        if !field.is_unset() {
            let quantity = Quantity::parse(&field.spelling());
            amounts[index] =
                Some(quantity.ok_or_else(|| {
                    field.invalid("expected a quantity such as 50m, 0.5 or 64Mi")
                })?);
        }
        Ok(())
    })
}

#[derive(Clone, Copy)]
struct Quantity {
    thousandths: u64,
    binary: bool,
}

impl Quantity {
    fn parse(text: &str) -> Option<Self> {
        let (number, suffix) = text
            .split_at(text.find(|c: char| c != '.' && !c.is_ascii_digit()).unwrap_or(text.len()));
        let (unit, binary) = match DECIMAL.iter().position(|known| *known == suffix) {
            Some(power) => (1000_u64.pow(power as u32), false),
            None => (1000 << (10 * BINARY.iter().position(|known| *known == suffix)?), true),
        };
        let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
        let digits: u64 = format!("{whole}{fraction}").parse().ok()?;
        let scale = 10_u64.checked_pow(fraction.len().try_into().ok()?)?;
        Some(Self { thousandths: digits.checked_mul(unit)?.div_ceil(scale), binary })
    }

    /// The API server rewrites `0.5` as `500m`. Writing that at once keeps a second review quiet.
    fn canonical(self) -> String {
        let (mut amount, base, suffixes) = match self.thousandths {
            0 => return "0".into(),
            all if self.binary && all % 1000 == 0 && all >= 1_024_000 => {
                (all / 1000, 1024, &BINARY[..])
            }
            all => (all, 1000, &DECIMAL[..]),
        };
        let mut power = 0;
        while amount % base == 0 && power + 1 < suffixes.len() {
            (amount, power) = (amount / base, power + 1);
        }
        format!("{amount}{}", suffixes[power])
    }
}

#[cfg(test)]
mod tests {
    use rstest::rstest;

    use super::Quantity;

    #[rstest]
    #[case("50m", Some("50m"))]
    #[case("0.5", Some("500m"))]
    #[case("2000m", Some("2"))]
    #[case("1000", Some("1k"))]
    #[case("64Mi", Some("64Mi"))]
    #[case("1024Mi", Some("1Gi"))]
    #[case("1.5Gi", Some("1536Mi"))]
    #[case("0.0001", Some("1m"))]
    #[case("0Mi", Some("0"))]
    #[case("", None)]
    #[case("Mi", None)]
    #[case("-1", None)]
    #[case("1.2.3", None)]
    #[case("64MB", None)]
    #[case("99999999999Ti", None)]
    fn quantities_are_spelled_as_the_api_server_does(
        #[case] text: &str,
        #[case] expected: Option<&str>,
    ) {
        assert_eq!(Quantity::parse(text).map(Quantity::canonical).as_deref(), expected);
    }
}
