//! Who is who: the built-in CA, mutual TLS, and the caller behind each call.

mod admin_context;
mod authority;
mod caller;
mod revocable;
mod tls;

pub(crate) use self::admin_context::{keep_admin_context, provide_admin_context};
pub(crate) use self::authority::{Authority, PublicKey};
pub(crate) use self::caller::Caller;
pub(crate) use self::tls::accept_mutual_tls;
