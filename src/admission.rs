//! Kubewarden's side of a review: the request, the response, lookups, and editing JSON.

pub mod lookup;
mod metadata;
mod object;
mod request;
mod response;
mod service;

pub use self::metadata::Metadata;
pub use self::object::{List, Malformed, Object, Place, items};
pub use self::request::{Kind, Request};
pub use self::response::Response;
pub use self::service::ServiceObject;
