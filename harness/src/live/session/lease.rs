//! The Lease `kube-system/svclb-policy`, which lets one run at a time change the cluster.
//!
//! As in client-go's leader election, no two clocks are compared: a holder counts as gone once the
//! Lease has been watched for its whole duration without a change. A run renews it before each
//! write, so one that was taken for gone finds out before it does harm.

use std::{env, fs, process};

use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use k8s_openapi::jiff::Timestamp;
use serde_json::{Value, json};

use super::error::{Error, Result};
use super::refusal::Refusal;
use super::{Session, read, unless_gone};
use crate::live::site::{ApiError, Kind, Resource, Write};
use crate::objects::{Key, Typed};

const NAMESPACE: &str = "kube-system";
const NAME: &str = "svclb-policy";
const LABEL: &str = "app.kubernetes.io/name";
/// Longer than a run goes without renewing, as when it waits for a proxy to give up.
const DURATION_SECONDS: u32 = 45;

fn name_of_this_run() -> String {
    let host = fs::read_to_string("/etc/hostname").or_else(|_| env::var("HOSTNAME"));
    let host = host.unwrap_or_else(|_| "some machine".into());
    format!("process {} on {}, since {}", process::id(), host.trim(), Timestamp::now())
}

pub fn key() -> Key {
    Key::new(NAMESPACE, NAME)
}

fn holder_of(lease: &Lease) -> Option<&str> {
    lease.spec.as_ref()?.holder_identity.as_deref().filter(|holder| !holder.is_empty())
}

impl Session<'_> {
    pub(crate) fn send(&mut self, kind: Kind, key: &Key, write: Write<'_>) -> Result<Value> {
        self.renew_lease()?;
        self.write(kind, key, write)
    }

    pub(crate) fn create<T: Resource>(&mut self, object: &Value) -> Result<Typed<T>> {
        let key = read::<T>(object.clone())?.key();
        read(self.send(T::KIND, &key, Write::Create(object))?)
    }

    /// `None` if the object is gone.
    pub(crate) fn patch<T: Resource>(
        &mut self,
        key: &Key,
        patch: &Value,
    ) -> Result<Option<Typed<T>>> {
        unless_gone(self.send(T::KIND, key, Write::Patch(patch)))?.map(read).transpose()
    }

    pub(crate) fn delete<T: Resource>(&mut self, key: &Key) -> Result<()> {
        unless_gone(self.send(T::KIND, key, Write::Delete)).map(drop)
    }

    pub(crate) fn lease(&mut self) -> Result<Option<Typed<Lease>>> {
        let all = self.list::<Lease>(NAMESPACE, &format!("{LABEL}={NAME}"))?;
        Ok(all.into_iter().find(|lease| lease.name() == NAME))
    }

    fn lease_held_by(&mut self, holder: &str) -> Result<Option<Typed<Lease>>> {
        Ok(self.lease()?.filter(|lease| holder_of(lease) == Some(holder)))
    }

    pub(crate) fn acquire_lease(&mut self) -> Result<()> {
        let holder = name_of_this_run();
        let free = self.await_free_lease()?;
        if !self.claim(&holder, free.as_deref())? {
            return Err(Refusal::Busy("it began at the same moment".into()).into());
        }
        self.holder = Some(holder);
        Ok(())
    }

    /// Gives the Lease, if there is one, once nobody holds it or its holder has gone silent.
    fn await_free_lease(&mut self) -> Result<Option<Typed<Lease>>> {
        let Some(first) = self.lease()? else { return Ok(None) };
        let Some(other) = holder_of(&first).map(String::from) else { return Ok(Some(first)) };
        self.warn(format!("Another run has not ended ({other})."));
        self.warn(format!("This one takes over if that stays silent for {DURATION_SECONDS} s."));
        for _ in 0..DURATION_SECONDS {
            self.sleep()?;
            match self.lease()? {
                Some(now) if now.spec == first.spec => {}
                Some(now) if holder_of(&now).is_some() => return Err(Refusal::Busy(other).into()),
                released => return Ok(released),
            }
        }
        Ok(Some(first))
    }

    /// Fails if another run has taken the Lease. Does nothing in a run that only reads.
    pub(crate) fn renew_lease(&mut self) -> Result<()> {
        let Some(holder) = self.holder.clone() else { return Ok(()) };
        match self.lease_held_by(&holder)? {
            Some(lease) if self.claim(&holder, Some(&lease))? => Ok(()),
            _ => Err(Error::LeaseLost),
        }
    }

    /// Writes the Lease unless it has changed since it was `seen`, and says whether it is ours.
    fn claim(&mut self, holder: &str, seen: Option<&Lease>) -> Result<bool> {
        let mut lease = json!({
            "apiVersion": "coordination.k8s.io/v1",
            "kind": "Lease",
            "metadata": {"namespace": NAMESPACE, "name": NAME, "labels": {LABEL: NAME}},
            "spec": {
                "holderIdentity": holder,
                "leaseDurationSeconds": DURATION_SECONDS,
                "renewTime": MicroTime(Timestamp::now()),
            },
        });
        let write = match seen {
            Some(seen) => {
                lease["metadata"]["resourceVersion"] = json!(seen.metadata.resource_version);
                Write::Patch(&lease)
            }
            None => Write::Create(&lease),
        };
        match self.write(Kind::Lease, &key(), write) {
            Ok(_) => Ok(true),
            // The conflict may be with our own first try, whose answer was lost.
            Err(error) => match error.api() {
                Some(ApiError::Conflict(_) | ApiError::NotFound) => {
                    Ok(self.lease_held_by(holder)?.is_some())
                }
                _ => Err(error),
            },
        }
    }

    /// The Lease goes, unless its annotation `kept` has something to tell the next run.
    pub(crate) fn release_lease(&mut self, kept: &str) -> Result<()> {
        let Some(holder) = self.holder.take() else { return Ok(()) };
        let Some(lease) = self.lease_held_by(&holder)? else { return Ok(()) };
        let vacate = json!({
            "metadata": {"resourceVersion": lease.metadata.resource_version},
            "spec": {"holderIdentity": null},
        });
        let write =
            if lease.annotation(kept).is_some() { Write::Patch(&vacate) } else { Write::Delete };
        self.write(Kind::Lease, &key(), write).map(drop)
    }
}
