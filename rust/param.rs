// SPDX-License-Identifier: GPL-2.0

//! Module parameters.
//!
//! [`parameters!`](crate::parameters) declares each once. `modinfo`, the file in sysfs, validation
//! and the manual's reference all follow from that declaration.

mod spec;

use crate::{files::Files, globals, platform, prelude::*, text::trim};
use core::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

pub use platform::param::Handle;
pub use spec::{Kind, Line, Spec};

/// The longest time that a parameter accepts. It keeps sums of timeouts far from overflow.
pub const DAY: u32 = 86_400;

/// Declares a module's parameters as the fields of a structure `Params`.
#[macro_export]
macro_rules! parameters {
    ($($(#[doc = $doc:literal])+ $name:ident: $type:ident = $spec:expr;)*) => {
        /// The values of this module's parameters.
        #[allow(unreachable_pub)]
        pub struct Params {
            $($(#[doc = $doc])+ pub $name: $crate::param::$type,)*
        }

        #[doc(hidden)]
        #[allow(non_upper_case_globals, unreachable_pub)]
        pub mod specs {
            #[allow(unused_imports)]
            use $crate::param::{Spec, DAY};
            #[cfg(not(kernel))]
            pub const OWNER: &str = env!("CARGO_CRATE_NAME");
            $(pub const $name: Spec = $spec.describe(stringify!($name), concat!($($doc),+));)*
        }

        impl Params {
            const fn new() -> Self {
                Self { $($name: $crate::param::$type::new(&specs::$name),)* }
            }
        }

        $crate::register_parameters!($($name)*);
    };
}

/// Declares a structure of numbers that one device has for itself, and that can be written.
#[macro_export]
macro_rules! tunables {
    (
        $(#[doc = $about:literal])+
        $visibility:vis struct $type:ident { $($(#[doc = $doc:literal])+ $name:ident = $spec:expr;)* }
    ) => {
        $(#[doc = $about])+
        $visibility struct $type {
            $($(#[doc = $doc])+ $visibility $name: $crate::param::Number,)*
        }

        impl $type {
            $visibility fn new() -> Self {
                Self {
                    $($name: $crate::param::Number::new(
                        const { &$spec.describe(stringify!($name), "") }
                    ),)*
                }
            }

            /// Adds a file for each.
            $visibility fn expose(this: &Arc<Self>, files: &mut $crate::files::Files) -> Result {
                $($crate::param::mirror(files, this, |all| &all.$name)?;)*
                Ok(())
            }
        }
    };
}

/// A parameter of any type.
pub trait Parameter: Sync {
    /// Its declaration.
    fn spec(&self) -> &'static Spec;

    /// Takes the value in `text`. `EINVAL` leaves the old value.
    fn parse(&self, text: &str) -> Result;

    /// Appends the value.
    fn show(&self, out: &mut Text) -> Result;

    /// Takes a value from an administrator, and logs why if it is refused.
    fn set(&self, text: &str) -> Result {
        let (text, spec) = (trim(text), self.spec());
        match self.parse(text) {
            Err(EINVAL) => {
                let range = spec.range();
                Err(refuse!(EINVAL, "{}: {text:?} is refused: expected {range}", spec.name))
            }
            result => result.inspect(|()| announce_change()),
        }
    }
}

/// A whole number within a range.
pub struct Number {
    spec: &'static Spec,
    value: AtomicU32,
    /// Orders the writes to all numbers; 0 if this one has never been written.
    written: AtomicU64,
}

static WRITES: AtomicU64 = AtomicU64::new(1);

impl Number {
    #[doc(hidden)]
    pub const fn new(spec: &'static Spec) -> Self {
        let Kind::Number { default, .. } = spec.kind else { panic!("expected `Spec::number`") };
        Self { spec, value: AtomicU32::new(default), written: AtomicU64::new(0) }
    }

    /// `other` if that was written later than `self`: for two parameters that set one thing.
    pub fn or_later<'a>(&'a self, other: &'a Self) -> &'a Self {
        if other.written.load(Relaxed) > self.written.load(Relaxed) {
            other
        } else {
            self
        }
    }

    /// The value.
    #[inline]
    pub fn get(&self) -> u32 {
        platform::note_use(&self.value);
        self.value.load(Relaxed)
    }

    /// The value, as that many seconds.
    #[inline]
    pub fn seconds(&self) -> Duration {
        seconds(self.get())
    }

    /// Whether the value is other than 0.
    #[inline]
    pub fn is_on(&self) -> bool {
        self.get() != 0
    }
}

/// Reads a number as the kernel's own parameters do: `0x` is hexadecimal and `0` is octal.
fn parse_number(text: &str) -> Option<u32> {
    let (digits, radix) = match text.as_bytes() {
        [b'0', b'x' | b'X', ..] => (&text[2..], 16),
        [b'0', _, ..] => (text, 8),
        _ => (text, 10),
    };
    u32::from_str_radix(digits, radix).ok()
}

impl Parameter for Number {
    fn spec(&self) -> &'static Spec {
        self.spec
    }

    fn parse(&self, text: &str) -> Result {
        let Kind::Number { min, max, .. } = self.spec.kind else { return Err(EINVAL) };
        let value = parse_number(text).filter(|value| (min..=max).contains(value));
        self.value.store(value.ok_or(EINVAL)?, Relaxed);
        self.written.store(WRITES.fetch_add(1, Relaxed), Relaxed);
        Ok(())
    }

    fn show(&self, out: &mut Text) -> Result {
        write!(out, "{}", self.get())
    }
}

/// A setting of Lustre's that has only one value here.
///
/// Another value is logged and ignored, so that a site's configuration still loads.
pub struct Fixed {
    spec: &'static Spec,
    value: u32,
}

impl Fixed {
    #[doc(hidden)]
    pub const fn new(spec: &'static Spec) -> Self {
        let Kind::Number { default, .. } = spec.kind else { panic!("expected `Spec::fixed`") };
        Self { spec, value: default }
    }

    /// The value.
    #[inline]
    pub fn get(&self) -> u32 {
        self.value
    }
}

impl Parameter for Fixed {
    fn spec(&self) -> &'static Spec {
        self.spec
    }

    fn parse(&self, text: &str) -> Result {
        if parse_number(text).ok_or(EINVAL)? != self.value {
            warn!("{}: {text} is ignored, as it is always {}", self.spec.name, self.value);
        }
        Ok(())
    }

    fn show(&self, out: &mut Text) -> Result {
        write!(out, "{}", self.value)
    }
}

/// One of a few words.
pub struct Choice {
    spec: &'static Spec,
    words: &'static [&'static str],
    index: AtomicU32,
}

impl Choice {
    #[doc(hidden)]
    pub const fn new(spec: &'static Spec) -> Self {
        let Kind::Choice(words) = spec.kind else { panic!("expected `Spec::choice`") };
        Self { spec, words, index: AtomicU32::new(0) }
    }

    /// The chosen word, spelled as it was declared.
    #[inline]
    pub fn get(&self) -> &'static str {
        platform::note_use(self);
        self.words[self.index.load(Relaxed) as usize]
    }
}

impl Parameter for Choice {
    fn spec(&self) -> &'static Spec {
        self.spec
    }

    fn parse(&self, text: &str) -> Result {
        let index = self.words.iter().position(|word| word.eq_ignore_ascii_case(text));
        // Lustre takes an empty value for the default.
        let index = index.or(text.is_empty().then_some(0)).ok_or(EINVAL)?;
        self.index.store(index as u32, Relaxed);
        Ok(())
    }

    fn show(&self, out: &mut Text) -> Result {
        out.push(self.get())
    }
}

/// Free text, which its module parses.
pub struct FreeText {
    spec: &'static Spec,
    value: platform::param::TextCell,
}

impl FreeText {
    #[doc(hidden)]
    pub const fn new(spec: &'static Spec) -> Self {
        Self { spec, value: platform::param::TextCell::new() }
    }

    /// A copy of the value.
    pub fn get(&self) -> Result<Text> {
        self.value.get()
    }
}

impl Parameter for FreeText {
    fn spec(&self) -> &'static Spec {
        self.spec
    }

    fn parse(&self, text: &str) -> Result {
        if text.len() > spec::MAX_TEXT as usize {
            return Err(EINVAL);
        }
        self.value.set(text)
    }

    fn show(&self, out: &mut Text) -> Result {
        out.push(&self.get()?)
    }
}

/// Adds a file for the number that `field` selects, where Lustre's tools expect one.
pub fn mirror<P: 'static>(
    files: &mut Files,
    params: &(impl core::ops::Deref<Target = P> + Clone + Send + Sync + 'static),
    field: fn(&P) -> &Number,
) -> Result {
    let (reader, writer) = (params.clone(), params.clone());
    files.setting(
        field(params).spec.name,
        move |out| writeln!(out, "{}", field(&reader).get()),
        move |text| field(&writer).set(text),
    )
}

fn announce_change() {
    globals::announce(|globals| &globals.parameter_writes);
}

/// Sleeps until the moment that `deadline` returns, and asks it again whenever a parameter is
/// written, so that a new interval does not have to wait for the old one to pass.
pub async fn sleep_until(mut deadline: impl FnMut() -> Instant) {
    loop {
        let written = until_written();
        if crate::time::before(deadline(), written).await.is_err() {
            return;
        }
    }
}

/// Completes once any parameter has been written after this call.
pub fn until_written() -> impl core::future::Future<Output = ()> {
    globals::until_announced(|globals| &globals.parameter_writes)
}
