// SPDX-License-Identifier: GPL-2.0

//! Names of nets and nodes, such as `tcp1` and `10.0.0.1@tcp1`.

use core::{
    fmt,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    str::FromStr,
};

/// The kind of a net, which decides its driver.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NetType(u16);

impl NetType {
    /// TCP.
    pub const TCP: Self = Self(2);
    /// RDMA through the verbs interface.
    pub const O2IB: Self = Self(5);
    /// The node itself.
    pub const LOOPBACK: Self = Self(9);
    /// Cray's Gemini and Aries.
    pub const GNI: Self = Self(13);

    /// Amazon's fabric. Like the two below it, it has no driver here, but can lie behind a router.
    const EFA: Self = Self(18);
    const GNI_IP: Self = Self(14);
    const KFI: Self = Self(16);

    /// Each type with its name and the module of its driver.
    const KNOWN: [(Self, &'static str, &'static str); 7] = [
        (Self::TCP, "tcp", "ksocklnd"),
        (Self::O2IB, "o2ib", "ko2iblnd"),
        (Self::LOOPBACK, "lo", "lnet"),
        (Self::GNI, "gni", "kgnilnd"),
        (Self::EFA, "efa", ""),
        (Self::GNI_IP, "gip", ""),
        (Self::KFI, "kfi", ""),
    ];

    /// The module that drives nets of this type.
    pub fn module(self) -> Option<&'static str> {
        Self::KNOWN
            .iter()
            .find(|known| known.0 == self)
            .map(|known| known.2)
            .filter(|it| !it.is_empty())
    }

    /// Whether its nodes go by their IP address, and not by a number.
    pub fn has_ip_addresses(self) -> bool {
        matches!(self, Self::TCP | Self::O2IB | Self::EFA | Self::GNI_IP)
    }

    /// Whether such a fabric tells its nodes when one of them dies.
    pub(crate) fn reports_deaths(self) -> bool {
        self == Self::GNI
    }
}

/// A net: a type and a number.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Net(u32);

impl Net {
    /// Net `number` of type `kind`.
    pub const fn new(kind: NetType, number: u16) -> Self {
        Self(((kind.0 as u32) << 16) | number as u32)
    }

    /// Its type.
    pub const fn kind(self) -> NetType {
        NetType((self.0 >> 16) as u16)
    }

    pub(crate) fn from_raw(raw: u32) -> Self {
        Self(raw)
    }

    pub(crate) fn raw(self) -> u32 {
        self.0
    }

    pub(crate) fn successor(self) -> Option<Self> {
        self.0.checked_add(1).map(Self)
    }

    const fn number(self) -> u16 {
        self.0 as u16
    }
}

/// A node's address on one net: Lustre's `struct lnet_nid`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Nid {
    net: Net,
    /// One of 32 bits is kept as IPv6 maps those of IPv4.
    address: [u32; 4],
}

impl Nid {
    /// `0@lo`, by which every node reaches itself.
    pub const LOOPBACK: Self = Self::new(Net::new(NetType::LOOPBACK, 0), 0);

    /// `address` on `net`.
    pub const fn new(net: Net, address: u32) -> Self {
        Self { net, address: [0, 0, 0xffff, address] }
    }

    /// `address` on `net`, which has IP addresses.
    pub fn with_ip(net: Net, address: IpAddr) -> Self {
        match address {
            IpAddr::V4(address) => Self::new(net, address.to_bits()),
            IpAddr::V6(address) => {
                Self { net, address: [96, 64, 32, 0].map(|it| (address.to_bits() >> it) as u32) }
            }
        }
    }

    /// The NID that formats of 64 bits write as `raw`.
    pub const fn from_raw(raw: u64) -> Self {
        Self::new(Net((raw >> 32) as u32), raw as u32)
    }

    /// The NID as formats of 64 bits write it. A large one becomes Lustre's `LNET_NID_ANY`.
    pub const fn raw(self) -> u64 {
        match self.is_large() {
            true => u64::MAX,
            false => ((self.net.0 as u64) << 32) | self.address() as u64,
        }
    }

    /// Whether its address has more than 32 bits.
    pub const fn is_large(self) -> bool {
        !matches!(self.address, [0, 0, 0xffff, _])
    }

    /// Whether a driver can connect the two.
    pub fn is_neighbour_of(self, other: Self) -> bool {
        self.net == other.net && self.is_large() == other.is_large()
    }

    /// Its net.
    pub const fn net(self) -> Net {
        self.net
    }

    /// Its address within the net, or the end of a large one.
    pub const fn address(self) -> u32 {
        self.address[3]
    }

    /// Its address, on a net that has only IPv4 addresses.
    pub const fn ip(self) -> Ipv4Addr {
        Ipv4Addr::from_bits(self.address())
    }

    /// Its address, on a net that has IP addresses.
    pub fn ip_address(self) -> IpAddr {
        let bits = self.address.iter().fold(0, |bits, &word| (bits << 32) | u128::from(word));
        Ipv6Addr::from_bits(bits).to_canonical()
    }
}

/// Parses digits only, where `str::parse` would also take a sign.
pub(crate) fn decimal<T: FromStr>(text: &str) -> Option<T> {
    text.bytes().all(|byte| byte.is_ascii_digit()).then(|| text.parse().ok())?
}

impl FromStr for Net {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let matching = |&(kind, name, _): &(NetType, &str, &str)| {
            let (start, number) = text.split_at_checked(name.len())?;
            start.eq_ignore_ascii_case(name).then_some((kind, number))
        };
        let known = NetType::KNOWN.iter().find_map(matching);
        match known.ok_or("the type of net is not tcp, o2ib, gni, lo, efa, gip or kfi")? {
            (kind, "") => Ok(Self::new(kind, 0)),
            (kind, number) => decimal(number)
                .map(|number| Self::new(kind, number))
                .ok_or("the number of a net is 0 to 65535"),
        }
    }
}

impl FromStr for Nid {
    type Err = &'static str;

    /// An address without a net is on `tcp`.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (address, net) = text.split_once('@').unwrap_or((text, "tcp"));
        let net: Net = net.parse()?;
        match net.kind() {
            NetType::TCP if address.contains(':') => {
                let address: Ipv6Addr = address.parse().or(Err("expected an IPv6 address"))?;
                Ok(Self::with_ip(net, address.into()))
            }
            kind if kind.has_ip_addresses() => {
                let address: Ipv4Addr = address.parse().or(Err("expected an IPv4 address"))?;
                Ok(Self::new(net, address.to_bits()))
            }
            _ => Ok(Self::new(net, decimal(address).ok_or("expected a node's number")?)),
        }
    }
}

impl fmt::Display for Net {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (NetType::KNOWN.iter().find(|known| known.0 == self.kind()), self.number()) {
            (Some(known), 0) => f.write_str(known.1),
            (Some(known), number) => write!(f, "{}{number}", known.1),
            (None, number) => write!(f, "<{}:{number}>", self.kind().0),
        }
    }
}

impl fmt::Display for Nid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.net().kind().has_ip_addresses() || self.is_large() {
            true => write!(f, "{}@{}", self.ip_address(), self.net()),
            false => write!(f, "{}@{}", self.address(), self.net()),
        }
    }
}

impl fmt::Debug for Net {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl fmt::Debug for Nid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nids_have_lustres_numbers_and_spelling() {
        for (text, raw, shown) in [
            ("10.0.0.2@tcp0", 0x0002_0000_0a00_0002, "10.0.0.2@tcp"),
            ("10.0.0.2", 0x0002_0000_0a00_0002, "10.0.0.2@tcp"),
            ("10.1.2.3@O2IB7", 0x0005_0007_0a01_0203, "10.1.2.3@o2ib7"),
            ("27@gni", 0x000d_0000_0000_001b, "27@gni"),
            ("FD00:0::A:1@tcp1", u64::MAX, "fd00::a:1@tcp1"),
            ("::ffff:10.0.0.2@tcp", 0x0002_0000_0a00_0002, "10.0.0.2@tcp"),
            ("513@kfi2", 0x0010_0002_0000_0201, "513@kfi2"),
            ("0@lo", 0x0009_0000_0000_0000, "0@lo"),
        ] {
            let nid: Nid = text.parse().unwrap();
            assert_eq!((nid.raw(), nid.to_string().as_str()), (raw, shown));
        }
    }

    #[test]
    fn malformed_nids_are_refused() {
        for text in [
            "",
            "@",
            "1@tcp",
            "1.2.3.4@ib",
            "1.2.3.4@tcp65536",
            "1.2.3.4@tcp+1",
            "1@gné",
            "fd00::1@o2ib",
            "fd00:::1@tcp",
        ] {
            assert!(text.parse::<Nid>().is_err(), "{text}");
        }
    }
}
