//! The three forms of declaration.

/// A member's name: the literal, or else the field's with hyphens.
macro_rules! wire_name {
    ($field:ident) => {
        stringify!($field).trim_start_matches("r#").replace('_', "-")
    };
    ($field:ident $name:literal) => {
        String::from($name)
    };
}

/// Implements `Wire` for a type that has `Members`.
macro_rules! wire_object {
    ($kind:ident) => {
        impl $crate::wire::Wire for $kind {
            const NESTED: bool = true;

            fn shape() -> $crate::wire::Shape {
                let layout = <Self as $crate::wire::Members>::layout;
                $crate::wire::Shape::Object(std::any::type_name::<Self>(), layout)
            }

            fn decode(value: $crate::wire::Json, path: &str) -> $crate::error::Result<Self> {
                $crate::wire::decode_object(value, path)
            }

            fn encode(&self) -> $crate::wire::Json {
                $crate::wire::encode_object(self)
            }
        }
    };
}

/// A struct. A member is `[doc] ["wire_name"] field: Type`, and may be left out if it is an
/// `Option`. At the end, `..field: Type` splices in the members of another object or of a union.
macro_rules! object {
    ($($(#[$meta:meta])* $vis:vis struct $kind:ident {
        $($(#[doc = $doc:literal])* $($name:literal)? $field:ident: $type:ty,)*
        $(..$spliced:ident: $spliced_type:ty,)*
    })*) => {$(
        $(#[$meta])*
        #[derive(Clone, Debug, PartialEq)]
        $vis struct $kind {
            $($(#[doc = $doc])* $vis $field: $type,)*
            $($vis $spliced: $spliced_type,)*
        }

        // An object may have no members.
        #[allow(unused_mut, unused_variables)]
        impl $crate::wire::Members for $kind {
            fn layout() -> $crate::wire::Layout {
                let mut layout = $crate::wire::Layout::default();
                $(layout.add::<$type>($crate::wire::wire_name!($field $($name)?), concat!($($doc),*));)*
                $(layout.merge(<$spliced_type as $crate::wire::Members>::layout());)*
                layout
            }

            fn take(fields: &mut $crate::wire::Fields) -> $crate::error::Result<Self> {
                Ok(Self {
                    $($field: fields.take(&$crate::wire::wire_name!($field $($name)?))?,)*
                    $($spliced: $crate::wire::Members::take(fields)?,)*
                })
            }

            fn put(&self, members: &mut Vec<(String, $crate::wire::Json)>) {
                $(if !$crate::wire::Wire::is_absent(&self.$field) {
                    let value = $crate::wire::Wire::encode(&self.$field);
                    members.push(($crate::wire::wire_name!($field $($name)?), value));
                })*
                $($crate::wire::Members::put(&self.$spliced, members);)*
            }
        }

        $crate::wire::wire_object!($kind);
    )*};
}

/// An enum of words, each given as `Variant = "word"`.
macro_rules! enumeration {
    ($($(#[$meta:meta])* $vis:vis enum $kind:ident { $($variant:ident = $word:literal,)* })*) => {$(
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        $vis enum $kind {
            $($variant,)*
        }

        impl std::fmt::Display for $kind {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad([$($word),*][*self as usize])
            }
        }

        impl $crate::wire::Wire for $kind {
            fn shape() -> $crate::wire::Shape {
                $crate::wire::Shape::Enum(std::any::type_name::<Self>(), &[$($word),*])
            }

            fn decode(value: $crate::wire::Json, path: &str) -> $crate::error::Result<Self> {
                Ok([$(Self::$variant),*][$crate::wire::decode_word(value, path, &[$($word),*])?])
            }

            fn encode(&self) -> $crate::wire::Json {
                $crate::wire::Json::Str(self.to_string())
            }
        }
    )*};
}

/// An object whose member `tag` picks which further members it has:
/// `enum Name: "tag" { Variant(Object) = "word", }`.
macro_rules! union {
    ($($(#[$meta:meta])* $vis:vis enum $kind:ident: $tag:literal {
        $($variant:ident($type:ty) = $word:literal,)*
    })*) => {$(
        $(#[$meta])*
        #[derive(Clone, Debug, PartialEq)]
        $vis enum $kind {
            $($variant($type),)*
        }

        const _: () = {
            $crate::wire::enumeration! { enum Tag { $($variant = $word,)* } }

            impl $crate::wire::Members for $kind {
                fn layout() -> $crate::wire::Layout {
                    let cases = vec![$(($word, <$type as $crate::wire::Wire>::shape())),*];
                    let mut layout = $crate::wire::Layout { members: Vec::new(), tag: Some($tag), cases };
                    let shape = $crate::wire::Shape::Enum(concat!(module_path!(), stringify!($kind)), &[$($word),*]);
                    layout.members.push($crate::wire::Member { name: $tag.into(), help: "", optional: false, shape });
                    layout
                }

                fn take(fields: &mut $crate::wire::Fields) -> $crate::error::Result<Self> {
                    match fields.take($tag)? {
                        $(Tag::$variant => $crate::wire::Members::take(fields).map(Self::$variant),)*
                    }
                }

                fn put(&self, members: &mut Vec<(String, $crate::wire::Json)>) {
                    match self {
                        $(Self::$variant(case) => {
                            members.push(($tag.into(), $word.into()));
                            $crate::wire::Members::put(case, members);
                        })*
                    }
                }
            }
        };

        $crate::wire::wire_object!($kind);
    )*};
}

pub(crate) use {enumeration, object, union, wire_name, wire_object};
