//! Reads `#[mooring(…)]`.

use proc_macro2::TokenStream;
use quote::quote;
use syn::ext::IdentExt;
use syn::meta::ParseNestedMeta;
use syn::parse::{Parse, ParseStream};
use syn::punctuated::Punctuated;
use syn::{Attribute, Ident, Lit, LitBool, LitInt, LitStr, Result, Token, Type, parenthesized};

/// What a list of settings stands on.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Place {
    Class,
    Attribute,
    Association,
}

impl Place {
    fn names(self) -> &'static str {
        match self {
            Self::Class => {
                "class, table, schema, was, mechanism, unique, index, inheritance, discriminator, discriminator_value, \
                 abstract, read_only, lockable, requires_lock, compare_values, cache, rules, base"
            }
            Self::Attribute => {
                "key, generator, version, soft_delete, column, was, len, decimal, unique, index, proxy, collation, \
                 default, default_now, default_sql, computed, base, embedded, prefix, json, with, skip, rename"
            }
            Self::Association => {
                "by, through, to, cascade, dependent, order, position, foreign_key, shares_version, skip, rename"
            }
        }
    }
}

#[derive(Default)]
pub(crate) struct Settings {
    /// Those that the library reads, each a `Setting`.
    list: Vec<TokenStream>,
    /// Those that are a word alone, and steer the derive.
    flags: Vec<String>,
    pub(crate) class: Option<String>,
    pub(crate) prefix: Option<String>,
    pub(crate) rename: Option<String>,
    /// The type after `with` or `base`.
    pub(crate) ty: Option<Type>,
}

/// A name, written bare or in quotes.
struct Name(String);

impl Parse for Name {
    fn parse(input: ParseStream<'_>) -> Result<Self> {
        Ok(Self(if input.peek(LitStr) {
            input.parse::<LitStr>()?.value()
        } else {
            Ident::parse_any(input)?.unraw().to_string()
        }))
    }
}

fn text(meta: &ParseNestedMeta<'_>) -> Result<String> {
    Ok(meta.value()?.parse::<Name>()?.0)
}

fn list<T: Parse>(meta: &ParseNestedMeta<'_>) -> Result<Vec<T>> {
    if meta.input.peek(Token![=]) {
        return Ok(vec![meta.value()?.parse()?]);
    }
    let inner;
    parenthesized!(inner in meta.input);
    Ok(Punctuated::<T, Token![,]>::parse_terminated(&inner)?.into_iter().collect())
}

fn names(meta: &ParseNestedMeta<'_>) -> Result<Vec<String>> {
    Ok(list::<Name>(meta)?.into_iter().map(|name| name.0).collect())
}

/// The variant for one of a few words.
fn word(meta: &ParseNestedMeta<'_>, word: &str, known: &[&str]) -> Result<Ident> {
    if known.contains(&word) {
        Ok(variant(word))
    } else {
        Err(meta.error(format!("unknown \"{word}\"; known: {}", known.join(", "))))
    }
}

fn variant(name: &str) -> Ident {
    quote::format_ident!("{}", heck::ToUpperCamelCase::to_upper_camel_case(name))
}

impl Settings {
    pub(crate) fn read(attributes: &[Attribute], place: Place) -> Result<Self> {
        let mut settings = Self::default();
        for attribute in attributes.iter().filter(|attribute| attribute.path().is_ident("mooring"))
        {
            attribute.parse_nested_meta(|meta| settings.add(&meta, place))?;
        }
        Ok(settings)
    }

    pub(crate) fn has(&self, flag: &str) -> bool {
        self.flags.iter().any(|own| own == flag)
    }

    /// The library's settings, as a slice.
    pub(crate) fn tokens(&self) -> TokenStream {
        let list = &self.list;
        quote!(&[#(::mooring::__private::Setting::#list),*])
    }

    fn add(&mut self, meta: &ParseNestedMeta<'_>, place: Place) -> Result<()> {
        let name = meta.path.get_ident().map(|name| name.unraw().to_string()).unwrap_or_default();
        if !place.names().split(", ").any(|known| known == name) {
            return Err(meta.error(format!("unknown setting here; known: {}", place.names())));
        }
        let (setting, has_value) = (variant(&name), meta.input.peek(Token![=]));
        match name.as_str() {
            "class" => self.class = Some(text(meta)?),
            "rename" => self.rename = Some(text(meta)?),
            "prefix" => self.prefix = Some(text(meta)?),
            "with" => self.ty = Some(meta.value()?.parse()?),
            "base" if has_value => self.ty = Some(meta.value()?.parse()?),
            "rules" | "base" | "embedded" | "json" | "skip" => self.flags.push(name),
            "unique" | "index" if place == Place::Attribute => {
                self.list.push(quote!(#setting(&[])))
            }
            "unique" | "index" | "by" | "to" | "order" => {
                let names = names(meta)?;
                self.list.push(quote!(#setting(&[#(#names),*])));
            }
            "cascade" => {
                for operation in names(meta)? {
                    let operation = word(meta, &operation, &["retrieve", "save", "delete"])?;
                    self.list.push(quote!(Cascade(::mooring::Cascade::#operation)));
                }
            }
            "inheritance" => {
                let way = word(meta, &text(meta)?, &["single", "class", "concrete"])?;
                self.list.push(quote!(Inheritance(::mooring::Inheritance::#way)));
            }
            "collation" => self.list.extend(
                (word(meta, &text(meta)?, &["exact", "native"])? == "Native")
                    .then(|| quote!(NativeCollation)),
            ),
            "foreign_key" => self
                .list
                .extend((!meta.value()?.parse::<LitBool>()?.value).then(|| quote!(NoForeignKey))),
            "len" => {
                let length =
                    meta.value()?.parse::<LitInt>()?.base10_parse::<std::num::NonZeroU32>()?.get();
                self.list.push(quote!(Type(::mooring::Type::Text(Some(#length)))));
            }
            "decimal" => {
                match list::<LitInt>(meta)?
                    .iter()
                    .map(LitInt::base10_parse)
                    .collect::<Result<Vec<u8>>>()?[..]
                {
                    [precision @ 1..=28, scale] if scale <= precision => {
                        self.list.push(quote!(Type(::mooring::Type::Decimal(#precision, #scale))))
                    }
                    _ => return Err(meta.error(
                        "needs a precision of 1 to 28 and a scale no larger, as in decimal(10, 2)",
                    )),
                }
            }
            "default" => {
                let value = match meta.value()?.parse()? {
                    Lit::Str(text) => text.value(),
                    Lit::Int(number) => number.base10_digits().into(),
                    Lit::Float(number) => number.base10_digits().into(),
                    Lit::Bool(flag) => flag.value.to_string(),
                    _ => return Err(meta.error("needs a text, a number, true or false")),
                };
                self.list.push(quote!(Default(#value)));
            }
            "computed" if !has_value => self.list.push(quote!(Computed(""))),
            "table"
            | "schema"
            | "was"
            | "mechanism"
            | "discriminator"
            | "discriminator_value"
            | "generator"
            | "column"
            | "default_sql"
            | "computed"
            | "through"
            | "position" => {
                let text = text(meta)?;
                self.list.push(quote!(#setting(#text)));
            }
            _ => self.list.push(quote!(#setting)),
        }
        Ok(())
    }
}
