//! The Leases on which each `svclb-node` says what it holds.

use std::time::SystemTime;

use k8s_openapi::api::coordination::v1::Lease;
use svclb_node::{NAMESPACE, Report};

use crate::live::session::{Result, Session};
use crate::live::site::Resource;
use crate::network::NodeLease;

/// Whether a Lease is current goes by this machine's clock.
pub fn read(session: &mut Session<'_>) -> Result<Vec<NodeLease>> {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs().cast_signed();
    let leases = session.list::<Lease>(NAMESPACE, "")?;
    Ok(leases.iter().filter_map(|lease| of(lease, now)).collect())
}

fn of(lease: &Lease, now: i64) -> Option<NodeLease> {
    let spec = lease.spec.as_ref()?;
    let end = spec.renew_time.as_ref()?.0.as_second() + i64::from(spec.lease_duration_seconds?);
    Some(NodeLease {
        node: lease.name().into(),
        is_current: now <= end,
        report: serde_json::from_str(lease.annotation(Report::ANNOTATION)?).ok()?,
    })
}
