//! Why a step did not end as done.

use std::collections::BTreeSet;
use std::time::Duration;

use super::refusal::Refusal;
use crate::live::site::{ApiError, NodeError};
use crate::objects::Key;
use crate::text::some_of;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// Found before anything was changed.
    #[error(transparent)]
    Refused(#[from] Refusal),
    /// What a step waited for has gone wrong, so waiting longer would not help.
    #[error(transparent)]
    Failed(#[from] Failure),
    /// Nothing has gone wrong that can be seen, and nothing moves.
    #[error("after {}, {missing}", humantime::format_duration(*waited))]
    Stuck { waited: Duration, missing: String },
    #[error("cannot {action}")]
    Request { action: String, source: ApiError },
    #[error("interrupted")]
    Interrupted,
    #[error("another run has taken over")]
    LeaseLost,
    /// A step that undoes its own work could not.
    #[error("backing out is not finished: run svclb verify, then install or uninstall")]
    NotBackedOut(#[source] Box<Self>),
    /// The policy refuses its settings, or an object or the cluster makes no sense.
    #[error(transparent)]
    Model(#[from] anyhow::Error),
    #[error("{step}")]
    During { step: String, source: Box<Self> },
}

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("policy-server does not start with {module}: {account}\n{advice}")]
    PolicyServer { module: String, account: String, advice: &'static str },
    #[error(transparent)]
    Node(NodeError),
    #[error("the registry holds release {found} under the tag for {wanted}: publish it again")]
    OtherRelease { found: String, wanted: String },
    #[error(
        "the policy cannot look up Services, and would ignore their annotations: let \
         policy-server's account get, list and watch Services and Pods"
    )]
    Lookups,
    #[error("the policy was deleted meanwhile")]
    PolicyGone,
    #[error("{node} cannot pull {image}: {cause}")]
    Pull { node: String, image: String, cause: String },
    /// With the pod's state and the end of its log.
    #[error("{0}")]
    Pod(String),
    #[error("the policy has left it as it was: does a selector of the policy leave it out?")]
    NotConverted,
    #[error("DaemonSet {0} has no record of what k3s wrote: change any annotation of its Service")]
    NoRecord(Key),
    #[error(
        "going back would take the chosen addresses or the TLS of {}, which this run did not find \
         as they are now. So it stops here, and they stay closed",
        some_of(.0, 8)
    )]
    WouldOpen(BTreeSet<Key>),
    #[error("it has changed meanwhile, and now lacks the chosen addresses or the TLS that it had")]
    Opened,
    #[error("it serves, but not as it was found: the policy that was there has now converted it")]
    NotAsFound,
}

impl Error {
    fn cause(&self) -> &Self {
        match self {
            Self::During { source, .. } => source.cause(),
            other => other,
        }
    }

    /// What the API server said, if it is the cause.
    pub fn api(&self) -> Option<&ApiError> {
        match self.cause() {
            Self::Request { source, .. } => Some(source),
            _ => None,
        }
    }

    pub fn is_forbidden(&self) -> bool {
        matches!(self.api(), Some(ApiError::Forbidden(_)))
    }

    /// Whether there is no way, no wish or no right to put anything back.
    pub fn ends_the_run(&self) -> bool {
        matches!(self.cause(), Self::Interrupted | Self::LeaseLost | Self::NotBackedOut(_))
            || matches!(self.api(), Some(ApiError::Unreachable(_)))
    }

    /// For callers outside this crate, who may downcast it to an [`ApiError`].
    pub fn report(self) -> anyhow::Error {
        match self {
            Self::During { step, source } => source.report().context(step),
            Self::Request { action, source } => {
                anyhow::Error::new(source).context(format!("cannot {action}"))
            }
            Self::Interrupted => ApiError::Interrupted.into(),
            Self::Model(error) => error,
            other => other.into(),
        }
    }
}

/// Names the step in which an error came.
pub trait During<T> {
    fn during(self, step: impl ToString) -> Result<T>;
}

impl<T> During<T> for Result<T> {
    fn during(self, step: impl ToString) -> Self {
        self.map_err(|source| Error::During { step: step.to_string(), source: Box::new(source) })
    }
}
