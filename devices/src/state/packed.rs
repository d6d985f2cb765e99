//! A list in a saved state that may rightly be long.

use std::marker::PhantomData;

use serde::de::{DeserializeOwned, SeqAccess, Visitor};
use serde::ser::SerializeSeq;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// Encoded like a `Vec`, but its items stay encoded until they are used. So a forged list of empty
/// items takes no more memory than state.
#[derive(Clone)]
pub struct Packed<T> {
    len: usize,
    bytes: Vec<u8>,
    item: PhantomData<T>,
}

impl<T> Default for Packed<T> {
    fn default() -> Self {
        Self { len: 0, bytes: Vec::new(), item: PhantomData }
    }
}

impl<T: Serialize + DeserializeOwned> Packed<T> {
    /// Appends an item.
    pub fn push(&mut self, item: &T) {
        let bytes = postcard::to_extend(item, std::mem::take(&mut self.bytes));
        self.bytes = bytes.expect("a plain struct has an encoding");
        self.len += 1;
    }

    /// The number of items.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether there is none.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Decodes one item at a time.
    pub fn iter(&self) -> impl Iterator<Item = T> {
        let mut rest = &self.bytes[..];
        (0..self.len).map_while(move |_| {
            let item;
            (item, rest) = postcard::take_from_bytes(rest).ok()?;
            Some(item)
        })
    }
}

impl<T: Serialize + DeserializeOwned> FromIterator<T> for Packed<T> {
    fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Self {
        let mut list = Self::default();
        items.into_iter().for_each(|item| list.push(&item));
        list
    }
}

impl<T: Serialize + DeserializeOwned> Serialize for Packed<T> {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        let mut list = to.serialize_seq(Some(self.len))?;
        self.iter().try_for_each(|item| list.serialize_element(&item))?;
        list.end()
    }
}

impl<'de, T: Serialize + DeserializeOwned> Deserialize<'de> for Packed<T> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        struct Packer<T>(PhantomData<T>);

        impl<'de, T: Serialize + DeserializeOwned> Visitor<'de> for Packer<T> {
            type Value = Packed<T>;

            fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str("a list")
            }

            fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Packed<T>, A::Error> {
                std::iter::from_fn(|| items.next_element().transpose()).collect()
            }
        }

        from.deserialize_seq(Packer(PhantomData))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::state::Saved;

    #[test]
    fn it_is_encoded_like_a_vec_and_every_item_is_checked() {
        let items = vec![(300_u32, true), (0, false)];
        let mut saved = Saved::new(1, &items);
        let list: Packed<(u32, bool)> = saved.read(1).unwrap();
        assert_eq!((Vec::from_iter(list.iter()), &Saved::new(1, &list)), (items, &saved));
        *saved.bytes_mut().last_mut().unwrap() = 2;
        assert!(saved.read::<Packed<(u32, bool)>>(1).is_err());
    }
}
