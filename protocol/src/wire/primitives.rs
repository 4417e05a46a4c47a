use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;

use super::{Decoder, Encoder, MAX_COUNT, MAX_TEXT_LEN, Wire};
use crate::Error;

macro_rules! integers {
    ($($type:ty: $what:literal),*) => {$(
        impl Wire for $type {
            fn encode(&self, out: &mut Encoder) -> Result<(), Error> {
                let negative = |_| Error::Unsupported { what: "negative numbers", version: out.version() };
                let number = u64::try_from(i128::from(*self)).map_err(negative)?;
                out.number(number);
                Ok(())
            }

            async fn decode(input: &mut Decoder<'_>) -> Result<Self, Error> {
                Ok(input.number(<$type>::MAX as u64, $what).await? as Self)
            }
        }
    )*};
}

integers!(u64: "a UInt64", i64: "an Int64", u32: "an Int", u8: "a UInt8");

impl Wire for bool {
    fn encode(&self, out: &mut Encoder) -> Result<(), Error> {
        u32::from(*self).encode(out)
    }

    async fn decode(input: &mut Decoder<'_>) -> Result<Self, Error> {
        Ok(input.read::<u32>().await? != 0)
    }
}

/// A boolean that must be 0 or 1.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Bool64(pub bool);

impl From<bool> for Bool64 {
    fn from(value: bool) -> Self {
        Self(value)
    }
}

impl From<Bool64> for bool {
    fn from(value: Bool64) -> Self {
        value.0
    }
}

impl Wire for Bool64 {
    fn encode(&self, out: &mut Encoder) -> Result<(), Error> {
        self.0.encode(out)
    }

    async fn decode(input: &mut Decoder<'_>) -> Result<Self, Error> {
        Ok(Self(input.number(1, "a Bool64").await? == 1))
    }
}

/// An integer that must be `N`.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
pub struct Constant<const N: u64>;

impl<const N: u64> Wire for Constant<N> {
    fn encode(&self, out: &mut Encoder) -> Result<(), Error> {
        N.encode(out)
    }

    async fn decode(input: &mut Decoder<'_>) -> Result<Self, Error> {
        match input.read::<u64>().await? {
            found if found == N => Ok(Self),
            found => Err(Error::Protocol(format!("expected {N:#x}, found {found:#x}"))),
        }
    }
}

/// An integer that is written as `N`, and ignored when read.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
pub struct Unused<const N: u64>;

impl<const N: u64> Wire for Unused<N> {
    fn encode(&self, out: &mut Encoder) -> Result<(), Error> {
        N.encode(out)
    }

    async fn decode(input: &mut Decoder<'_>) -> Result<Self, Error> {
        input.read::<u64>().await.map(|_| Self)
    }
}

/// An optional value behind a tag of 0 or 1.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Tagged<T>(pub Option<T>);

impl<T> From<Option<T>> for Tagged<T> {
    fn from(value: Option<T>) -> Self {
        Self(value)
    }
}

impl<T> From<Tagged<T>> for Option<T> {
    fn from(value: Tagged<T>) -> Self {
        value.0
    }
}

impl<T: Wire> Wire for Tagged<T> {
    fn encode(&self, out: &mut Encoder) -> Result<(), Error> {
        self.0.is_some().encode(out)?;
        if let Some(value) = &self.0 {
            value.encode(out)?;
        }
        Ok(())
    }

    async fn decode(input: &mut Decoder<'_>) -> Result<Self, Error> {
        let is_present = input.number(1, "the tag of an optional value").await? == 1;
        Ok(Self(if is_present { Some(T::decode(input).await?) } else { None }))
    }
}

impl Wire for Bytes {
    fn encode(&self, out: &mut Encoder) -> Result<(), Error> {
        out.bytes(self);
        Ok(())
    }

    async fn decode(input: &mut Decoder<'_>) -> Result<Self, Error> {
        input.bytes().await
    }
}

impl Wire for String {
    fn encode(&self, out: &mut Encoder) -> Result<(), Error> {
        out.bytes(self.as_bytes());
        Ok(())
    }

    async fn decode(input: &mut Decoder<'_>) -> Result<Self, Error> {
        Self::from_utf8(input.bytes_up_to(MAX_TEXT_LEN).await?.into())
            .map_err(|_| Error::Protocol("a name or path is not UTF-8".into()))
    }
}

impl Wire for () {
    fn encode(&self, _: &mut Encoder) -> Result<(), Error> {
        Ok(())
    }

    async fn decode(_: &mut Decoder<'_>) -> Result<Self, Error> {
        Ok(())
    }
}

impl<A: Wire, B: Wire> Wire for (A, B) {
    fn encode(&self, out: &mut Encoder) -> Result<(), Error> {
        self.0.encode(out)?;
        self.1.encode(out)
    }

    async fn decode(input: &mut Decoder<'_>) -> Result<Self, Error> {
        Ok((A::decode(input).await?, B::decode(input).await?))
    }
}

impl<T: Wire> Wire for Vec<T> {
    fn encode(&self, out: &mut Encoder) -> Result<(), Error> {
        out.number(self.len() as u64);
        self.iter().try_for_each(|item| item.encode(out))
    }

    async fn decode(input: &mut Decoder<'_>) -> Result<Self, Error> {
        let mut items = Self::new();
        for _ in 0..input.number(MAX_COUNT, "a count of items").await? {
            items.push(T::decode(input).await?);
        }
        Ok(items)
    }
}

impl<T: Wire + Ord> Wire for BTreeSet<T> {
    fn encode(&self, out: &mut Encoder) -> Result<(), Error> {
        out.number(self.len() as u64);
        self.iter().try_for_each(|item| item.encode(out))
    }

    async fn decode(input: &mut Decoder<'_>) -> Result<Self, Error> {
        Vec::<T>::decode(input).await.map(Self::from_iter)
    }
}

impl<K: Wire + Ord, V: Wire> Wire for BTreeMap<K, V> {
    fn encode(&self, out: &mut Encoder) -> Result<(), Error> {
        out.number(self.len() as u64);
        self.iter().try_for_each(|(key, value)| key.encode(out).and_then(|()| value.encode(out)))
    }

    async fn decode(input: &mut Decoder<'_>) -> Result<Self, Error> {
        Vec::<(K, V)>::decode(input).await.map(Self::from_iter)
    }
}
