/// Defines a struct whose fields travel in order.
///
/// `as T` makes a field travel as `T`. `[since N]` leaves it out before 1.N, where it is the default.
macro_rules! wire_struct {
    ($(
        $(#[$meta:meta])*
        $vis:vis struct $name:ident {
            $($field:ident: $type:ty $(as $via:ty)? $([since $since:literal])?),* $(,)?
        }
    )*) => {$(
        $(#[$meta])*
        #[derive(Debug, Clone, PartialEq, Eq)]
        #[allow(missing_docs, reason = "fields have the names that Nix gives them")]
        $vis struct $name {
            $(pub $field: $type),*
        }

        #[allow(unused_variables, reason = "some have no fields")]
        impl $crate::wire::Wire for $name {
            fn encode(&self, out: &mut $crate::wire::Encoder) -> Result<(), $crate::Error> {
                $(wire_struct!(@when out $(, $since)? => {
                    $crate::wire::Wire::encode(&wire_struct!(@convert self.$field $(, $via)?), out)?
                });)*
                Ok(())
            }

            async fn decode(input: &mut $crate::wire::Decoder<'_>) -> Result<Self, $crate::Error> {
                Ok(Self {$(
                    $field: wire_struct!(@when input $(, $since)? => {
                        wire_struct!(@read input $(, $via)?)
                    })
                ),*})
            }
        }
    )*};
    (@when $coder:ident => $step:block) => { $step };
    (@when $coder:ident, $since:literal => $step:block) => {
        if $coder.version().minor() >= $since { $step } else { Default::default() }
    };
    (@convert $value:expr) => { $value };
    (@convert $value:expr, $via:ty) => { <$via>::from(Clone::clone(&$value)) };
    (@read $input:ident) => { $input.read().await? };
    (@read $input:ident, $via:ty) => { $input.read::<$via>().await?.into() };
}

/// Defines an enum that travels as an integer. With `_ => Other`, unknown numbers are kept.
macro_rules! wire_enum {
    ($(
        $(#[$meta:meta])*
        pub enum $name:ident: $repr:ty {
            $($(#[$default:meta])? $variant:ident = $number:literal,)* $(_ => $other:ident,)?
        }
    )*) => {$(
        $(#[$meta])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
        #[allow(missing_docs, reason = "values have the names that Nix gives them")]
        #[non_exhaustive]
        pub enum $name {
            $($(#[$default])? $variant,)*
            $($other($repr),)?
        }

        impl $crate::wire::Wire for $name {
            fn encode(&self, out: &mut $crate::wire::Encoder) -> Result<(), $crate::Error> {
                let number: $repr = match *self {
                    $(Self::$variant => $number,)*
                    $(Self::$other(number) => number,)?
                };
                number.encode(out)
            }

            #[allow(unreachable_patterns, reason = "an open enum refuses nothing")]
            async fn decode(input: &mut $crate::wire::Decoder<'_>) -> Result<Self, $crate::Error> {
                match input.read::<$repr>().await? {
                    $($number => Ok(Self::$variant),)*
                    $(number => Ok(Self::$other(number)),)?
                    number => Err($crate::Error::Protocol(format!("{number} is no {}", stringify!($name)))),
                }
            }
        }
    )*};
}

/// Makes types travel as the string of their `Display` and `FromStr`. `Option` is the empty string.
macro_rules! wire_text {
    ($($type:ty),*) => {$(
        impl $crate::wire::Wire for $type {
            fn encode(&self, out: &mut $crate::wire::Encoder) -> Result<(), $crate::Error> {
                self.to_string().encode(out)
            }

            async fn decode(input: &mut $crate::wire::Decoder<'_>) -> Result<Self, $crate::Error> {
                Ok(input.read::<String>().await?.parse()?)
            }
        }

        impl $crate::wire::Wire for Option<$type> {
            fn encode(&self, out: &mut $crate::wire::Encoder) -> Result<(), $crate::Error> {
                self.as_ref().map(ToString::to_string).unwrap_or_default().encode(out)
            }

            async fn decode(input: &mut $crate::wire::Decoder<'_>) -> Result<Self, $crate::Error> {
                let text = input.read::<String>().await?;
                Ok(if text.is_empty() { None } else { Some(text.parse()?) })
            }
        }
    )*};
}
