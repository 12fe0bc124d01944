// SPDX-License-Identifier: GPL-2.0

//! The parameters that enter the rules. A site's files may set any others.

use std::fmt;

/// A numeric parameter of a module.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Parameter {
    /// The module.
    pub module: &'static str,
    /// The name.
    pub name: &'static str,
    /// The value when no file gives one.
    pub default: u64,
}

macro_rules! parameters {
    ($($constant:ident: $module:ident $name:ident = $default:literal;)*) => {
        $(pub(crate) const $constant: Parameter = Parameter {
            module: stringify!($module),
            name: stringify!($name),
            default: $default,
        };)*

        /// All of them.
        pub const ALL: &[Parameter] = &[$($constant),*];
    };
}

parameters! {
    LIVE_INTERVAL: lnet live_router_check_interval = 60;
    DEAD_INTERVAL: lnet dead_router_check_interval = 60;
    PING_TIMEOUT: lnet router_ping_timeout = 50;
    AVOID_ASYM: lnet avoid_asym_router_failure = 1;
    TCP_TIMEOUT: ksocklnd sock_timeout = 50;
    TCP_PEER_TIMEOUT: ksocklnd peer_timeout = 180;
    O2IB_TIMEOUT: ko2iblnd timeout = 50;
    O2IB_KEEPALIVE: ko2iblnd keepalive = 100;
    O2IB_PEER_TIMEOUT: ko2iblnd peer_timeout = 180;
    GNI_TIMEOUT: kgnilnd timeout = 60;
    GNI_PEER_HEALTH: kgnilnd peer_health = 0;
    OBD_TIMEOUT: obdclass timeout = 100;
    AT_MIN: ptlrpc at_min = 5;
    AT_MAX: ptlrpc at_max = 600;
    AT_NET_MIN: ptlrpc at_net_min = 0;
    AT_NET_MAX: ptlrpc at_net_max = 0;
    ENQUEUE_MIN: ptlrpc ldlm_enqueue_min = 100;
}

/// The modules whose lines are looked at.
pub(crate) const MODULES: [&str; 8] =
    ["libcfs", "lnet", "ksocklnd", "ko2iblnd", "kgnilnd", "obdclass", "ptlrpc", "ldlm"];

impl Parameter {
    /// Those that `name` of `module` sets, under whichever spelling.
    pub(crate) fn set_by(module: &str, name: &str) -> Vec<Self> {
        match (module, name) {
            ("lnet", "alive_router_check_interval") => vec![LIVE_INTERVAL, DEAD_INTERVAL],
            ("obdclass", "obd_timeout") => vec![OBD_TIMEOUT],
            ("ldlm", "ldlm_enqueue_min") => vec![ENQUEUE_MIN],
            _ => ALL.iter().copied().filter(|it| (it.module, it.name) == (module, name)).collect(),
        }
    }
}

impl fmt::Display for Parameter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.module, self.name)
    }
}

/// Reads a number as the kernel does: `0x` is hexadecimal and `0` is octal.
pub(crate) fn parse_number(text: &str) -> Option<u64> {
    let lower = text.to_lowercase();
    let (digits, radix) = match lower.strip_prefix("0x") {
        Some(digits) => (digits, 16),
        None => (text, if text.starts_with('0') { 8 } else { 10 }),
    };
    u32::from_str_radix(digits, radix).ok().map(u64::from)
}
