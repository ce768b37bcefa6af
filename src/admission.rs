//! Kubewarden's side of a review: the request, the response, lookups, and editing JSON.

mod foreign;
pub mod json;
pub mod lookup;
pub mod pod;
mod request;
mod response;
pub mod service;

pub use self::request::{Kind, Request};
pub use self::response::Response;
