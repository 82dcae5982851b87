//! The encoding of control messages. It is canonical, so a parsed value can be encoded again to check its signature.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;

use super::Malformed;
use super::path::{RealmId, Vnode, VnodePrefix};
use super::reader::Reader;
use crate::rate::Rate;
use crate::time::{Expiry, UnixTime};

pub trait Codec: Sized {
    fn write(&self, out: &mut Vec<u8>);

    fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed>;

    fn to_bytes(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(256);
        self.write(&mut out);
        out
    }

    /// Fails if any bytes are left over.
    fn from_bytes(bytes: &[u8]) -> Result<Self, Malformed> {
        let mut reader = Reader(bytes);
        Self::read(&mut reader).and_then(|value| reader.0.is_empty().then_some(value).ok_or(Malformed))
    }
}

/// Encodes a value after a byte that gives its format's version.
pub fn versioned(version: u8, value: &impl Codec) -> Vec<u8> {
    let mut bytes = vec![version];
    value.write(&mut bytes);
    bytes
}

pub fn from_versioned<T: Codec>(version: u8, bytes: &[u8]) -> Result<T, Malformed> {
    T::from_bytes(bytes.strip_prefix(&[version]).ok_or(Malformed)?)
}

/// Declares a struct that is encoded as its fields, in order.
#[macro_export]
macro_rules! record {
    ($($(#[$meta:meta])* pub struct $name:ident { $($(#[$about:meta])* pub $field:ident: $kind:ty,)* })*) => {$(
        $(#[$meta])*
        #[derive(Clone, PartialEq)]
        pub struct $name { $($(#[$about])* pub $field: $kind,)* }

        impl $crate::codec::Codec for $name {
            fn write(&self, out: &mut Vec<u8>) {
                $($crate::codec::Codec::write(&self.$field, out);)*
            }

            fn read(reader: &mut $crate::reader::Reader<'_>) -> Result<Self, $crate::Malformed> {
                Ok(Self { $($field: $crate::codec::Codec::read(reader)?,)* })
            }
        }
    )*};
}

/// Declares an enum that is encoded as a byte, and then the variant's fields.
#[macro_export]
macro_rules! choice {
    ($($(#[$meta:meta])* pub enum $name:ident {
        $($(#[$about:meta])* $tag:literal => $variant:ident $({ $($field:ident: $kind:ty),* })?,)*
    })*) => {$(
        $(#[$meta])*
        #[derive(Clone, PartialEq)]
        pub enum $name { $($(#[$about])* $variant $({ $($field: $kind),* })?,)* }

        impl $crate::codec::Codec for $name {
            fn write(&self, out: &mut Vec<u8>) {
                match self {$(
                    Self::$variant $({ $($field),* })? => {
                        out.push($tag);
                        $($($crate::codec::Codec::write($field, out);)*)?
                    }
                )*}
            }

            fn read(reader: &mut $crate::reader::Reader<'_>) -> Result<Self, $crate::Malformed> {
                match reader.byte()? {
                    $($tag => Ok(Self::$variant $({ $($field: $crate::codec::Codec::read(reader)?),* })?),)*
                    _ => Err($crate::Malformed),
                }
            }
        }
    )*};
}

pub use {choice, record};

macro_rules! numbers {
    ($($kind:ty),*) => {$(
        impl Codec for $kind {
            fn write(&self, out: &mut Vec<u8>) {
                out.extend(self.to_be_bytes());
            }

            fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
                reader.array().map(Self::from_be_bytes)
            }
        }
    )*};
}

numbers!(u8, u16, u32, u64, i64, f64);

macro_rules! wrappers {
    ($($kind:ty),*) => {$(
        impl Codec for $kind {
            fn write(&self, out: &mut Vec<u8>) {
                self.0.write(out);
            }

            fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
                Codec::read(reader).map(Self)
            }
        }
    )*};
}

wrappers!(RealmId, Vnode, Expiry, UnixTime, Rate);

impl<const N: usize> Codec for [u8; N] {
    fn write(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        reader.array()
    }
}

impl Codec for bool {
    fn write(&self, out: &mut Vec<u8>) {
        out.push(u8::from(*self));
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        reader.byte().and_then(|byte| if byte > 1 { Err(Malformed) } else { Ok(byte == 1) })
    }
}

impl<T: Codec> Codec for Option<T> {
    fn write(&self, out: &mut Vec<u8>) {
        self.is_some().write(out);
        self.iter().for_each(|value| value.write(out));
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        bool::read(reader)?.then(|| T::read(reader)).transpose()
    }
}

/// A list that overflows its 16-bit count also exceeds every message's size limit, which rejects it.
impl<T: Codec> Codec for Vec<T> {
    fn write(&self, out: &mut Vec<u8>) {
        (self.len() as u16).write(out);
        self.iter().for_each(|value| value.write(out));
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        (0..u16::read(reader)?).map(|_| T::read(reader)).collect()
    }
}

impl<T: Codec> Codec for Arc<T> {
    fn write(&self, out: &mut Vec<u8>) {
        T::write(self, out);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        T::read(reader).map(Self::new)
    }
}

impl<T: Codec> Codec for Box<T> {
    fn write(&self, out: &mut Vec<u8>) {
        T::write(self, out);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        T::read(reader).map(Self::new)
    }
}

impl<A: Codec, B: Codec> Codec for (A, B) {
    fn write(&self, out: &mut Vec<u8>) {
        self.0.write(out);
        self.1.write(out);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        Ok((A::read(reader)?, B::read(reader)?))
    }
}

impl Codec for IpAddr {
    fn write(&self, out: &mut Vec<u8>) {
        match self {
            Self::V4(address) => (4u8, address.octets()).write(out),
            Self::V6(address) => (6u8, address.octets()).write(out),
        }
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        match reader.byte()? {
            4 => reader.array::<4>().map(Self::from),
            6 => reader.array::<16>().map(Self::from),
            _ => Err(Malformed),
        }
    }
}

impl Codec for SocketAddr {
    fn write(&self, out: &mut Vec<u8>) {
        (self.ip(), self.port()).write(out);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        <(IpAddr, u16)>::read(reader).map(Self::from)
    }
}

/// In milliseconds.
impl Codec for Duration {
    fn write(&self, out: &mut Vec<u8>) {
        (self.as_millis() as u64).write(out);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        u64::read(reader).map(Self::from_millis)
    }
}

impl Codec for String {
    fn write(&self, out: &mut Vec<u8>) {
        (self.len() as u16).write(out);
        out.extend(self.bytes());
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        Self::from_utf8(Codec::read(reader)?).map_err(|_| Malformed)
    }
}

impl Codec for IpNet {
    fn write(&self, out: &mut Vec<u8>) {
        (self.network(), self.prefix_len()).write(out);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        let (address, len) = Codec::read(reader)?;
        Self::new(address, len).ok().filter(|prefix| prefix.network() == address).ok_or(Malformed)
    }
}

impl Codec for VnodePrefix {
    fn write(&self, out: &mut Vec<u8>) {
        (self.first(), self.bit_len()).write(out);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        let (first, len) = Codec::read(reader)?;
        Some(Self::of(first, len)).filter(|prefix| (prefix.first(), prefix.bit_len()) == (first, len)).ok_or(Malformed)
    }
}
