//! What a data plane decides from.

use crate::annotations::Choice;
use crate::model::asked::Asked;
use crate::model::service::ServiceFacts;
use crate::settings::Settings;

/// All that the decision depends on.
pub struct Inputs<'a> {
    pub asked: &'a Asked,
    pub facts: &'a ServiceFacts,
    pub choice: &'a Choice,
    pub settings: &'a Settings,
}
