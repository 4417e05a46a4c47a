use std::convert::Infallible;
use std::fmt;
use std::str::FromStr;
use std::sync::LazyLock;

use data_encoding::{BASE64, BASE64_NOPAD, Encoding};
use ed25519_dalek::{Signer, SigningKey, VerifyingKey};

use crate::ParseError;

/// Nix does not look at the padding, or at the unused bits of the last character.
static LENIENT_BASE64: LazyLock<Encoding> = LazyLock::new(|| {
    let mut specification = BASE64_NOPAD.specification();
    specification.check_trailing_bits = false;
    specification.encoding().expect("only a check was turned off")
});

/// A signature, normally `<key name>:<base64>`. It may be any string, since stores pass on
/// malformed ones.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Signature(String);

impl Signature {
    /// The name of the key that is said to have made it.
    pub fn key_name(&self) -> &str {
        self.0.split(':').next().unwrap_or_default()
    }

    /// Whether it is a name and 64 bytes.
    pub fn is_well_formed(&self) -> bool {
        named_bytes::<64>(&self.0).is_some()
    }
}

impl From<String> for Signature {
    fn from(text: String) -> Self {
        Self(text)
    }
}

impl FromStr for Signature {
    type Err = Infallible;

    fn from_str(text: &str) -> Result<Self, Infallible> {
        Ok(Self(text.to_owned()))
    }
}

impl fmt::Display for Signature {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// A named Ed25519 public key.
#[derive(Clone, PartialEq, Eq)]
pub struct PublicKey {
    name: String,
    key: VerifyingKey,
}

impl PublicKey {
    /// The name by which signatures pick it.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Whether this key made `signature` over `message`.
    pub fn verifies(&self, message: &[u8], signature: &Signature) -> bool {
        named_bytes(&signature.0).is_some_and(|(name, bytes)| {
            let signature = ed25519_dalek::Signature::from_bytes(&bytes);
            name == self.name && self.key.verify_strict(message, &signature).is_ok()
        })
    }
}

impl FromStr for PublicKey {
    type Err = ParseError;

    /// Parses a public key. The error never shows the text, which may be a secret key given by
    /// mistake.
    fn from_str(text: &str) -> Result<Self, ParseError> {
        let invalid = |reason| ParseError::unquoted("public key", reason);
        if named_bytes::<64>(text.trim()).is_some() {
            return Err(invalid("this is a secret key; give its public half"));
        }
        let (name, bytes) = named_bytes(text.trim()).ok_or_else(|| {
            invalid(
                stray_character(text)
                    .unwrap_or("expected NAME:KEY, where KEY is 44 characters of base64"),
            )
        })?;
        let key = VerifyingKey::from_bytes(&bytes)
            .map_err(|_| invalid("not an Ed25519 key; a character of it is probably wrong"))?;
        Ok(Self { name: name.to_owned(), key })
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.name, BASE64.encode(self.key.as_bytes()))
    }
}

/// A named Ed25519 secret key, as `nix key generate-secret` writes it.
#[derive(Clone)]
pub struct SecretKey {
    name: String,
    key: SigningKey,
}

impl SecretKey {
    /// The key that follows from a seed, which must be random.
    pub fn from_seed(name: &str, seed: &[u8; 32]) -> Result<Self, ParseError> {
        let is_plain = |it: char| it.is_ascii_alphanumeric() || "-_.+@/".contains(it);
        if name.is_empty() || !name.chars().all(is_plain) {
            let expected = "expected letters, digits and -_.+@/ only, as in cache.example.org-1";
            return Err(ParseError::new("key name", name, expected));
        }
        Ok(Self { name: name.to_owned(), key: SigningKey::from_bytes(seed) })
    }

    /// The text of its file, which gives the secret away.
    pub fn to_secret_text(&self) -> String {
        format!("{}:{}", self.name, BASE64.encode(&self.key.to_keypair_bytes()))
    }

    /// Signs `message`.
    pub fn sign(&self, message: &[u8]) -> Signature {
        Signature(format!("{}:{}", self.name, BASE64.encode(&self.key.sign(message).to_bytes())))
    }

    /// The public half.
    pub fn public_key(&self) -> PublicKey {
        PublicKey { name: self.name.clone(), key: self.key.verifying_key() }
    }
}

impl FromStr for SecretKey {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let invalid = |reason| ParseError::unquoted("secret key", reason);
        if named_bytes::<32>(text.trim()).is_some() {
            return Err(invalid("this is a public key; give the secret one"));
        }
        let (name, bytes) = named_bytes(text.trim()).ok_or_else(|| {
            invalid(
                stray_character(text)
                    .unwrap_or("expected NAME:KEY, where KEY is 88 characters of base64"),
            )
        })?;
        let key = SigningKey::from_keypair_bytes(&bytes)
            .map_err(|_| invalid("its two halves do not belong together"))?;
        Ok(Self { name: name.to_owned(), key })
    }
}

impl fmt::Debug for SecretKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SecretKey({})", self.name)
    }
}

fn named_bytes<const N: usize>(text: &str) -> Option<(&str, [u8; N])> {
    let (name, encoded) = text.split_once(':')?;
    let bytes =
        LENIENT_BASE64.decode(encoded.trim_end_matches('=').as_bytes()).ok()?.try_into().ok()?;
    let is_word = !name.is_empty() && !name.contains(|c: char| c.is_whitespace() || c.is_control());
    is_word.then_some((name, bytes))
}

/// Names a character that copying and pasting has put into a key.
fn stray_character(text: &str) -> Option<&'static str> {
    text.trim().chars().find_map(|character| match character {
        '"' | '\'' | '`' | '\u{2018}'..='\u{201f}' => Some("it is in quotes; remove them"),
        '\u{a0}' | '\u{2007}' | '\u{202f}' => Some("it holds a no-break space; type it again"),
        '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{feff}' => {
            Some("it holds an invisible character; type it again")
        }
        ',' | ';' | '[' | ']' => {
            Some("it holds a comma, semicolon or bracket; only spaces separate keys")
        }
        _ if character.is_whitespace() => {
            Some("it holds a space or a line break; give one key, in one piece")
        }
        _ => None,
    })
}
