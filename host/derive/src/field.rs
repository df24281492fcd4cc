//! `Field` for newtypes, and for enums as text.

use heck::ToSnakeCase;
use proc_macro2::TokenStream;
use quote::quote;
use syn::ext::IdentExt;
use syn::{Data, DataStruct, DeriveInput, Error, Fields, LitStr, Result, Variant};

pub(crate) fn derive(input: &DeriveInput) -> Result<TokenStream> {
    let (constants, encode, decode) = match &input.data {
        Data::Struct(DataStruct { fields: Fields::Unnamed(fields), .. })
            if fields.unnamed.len() == 1 =>
        {
            let inner = &fields.unnamed[0].ty;
            let field = quote!(<#inner as ::mooring::Field>);
            let constants = quote! {
                const TYPE: ::mooring::Type = #field::TYPE;
                const NULLABLE: bool = #field::NULLABLE;
            };
            (
                constants,
                quote!(#field::to_value(&self.0)),
                quote!(#field::from_value(value).map(Self)),
            )
        }
        Data::Enum(data) if !data.variants.is_empty() => {
            let words = data.variants.iter().map(word).collect::<Result<Vec<_>>>()?;
            if let Some((twice, _)) =
                data.variants.iter().zip(0..).find(|(_, nth)| words[..*nth].contains(&words[*nth]))
            {
                return Err(Error::new_spanned(
                    twice,
                    "is stored as the same text as another variant",
                ));
            }
            let variants: Vec<_> = data.variants.iter().map(|variant| &variant.ident).collect();
            // Room for variants that come later, without a migration.
            let length = words.iter().map(|word| word.chars().count() as u32).fold(50, u32::max);
            let decode = quote! {
                match value {
                    #(::mooring::ValueRef::Text(#words) => Ok(Self::#variants),)*
                    _ => Err(::mooring::__private::unknown_word(value, &[#(#words),*])),
                }
            };
            let constants =
                quote!(const TYPE: ::mooring::Type = ::mooring::Type::Text(Some(#length)););
            (
                constants,
                quote!(Ok(::mooring::Value::from(match self { #(Self::#variants => #words,)* }))),
                decode,
            )
        }
        _ => {
            return Err(Error::new_spanned(
                &input.ident,
                "this derive needs a newtype, or an enum without fields; for several fields, derive Embedded",
            ));
        }
    };
    let name = &input.ident;
    Ok(quote! {
        #[automatically_derived]
        impl ::mooring::Field for #name {
            #constants

            fn to_value(&self) -> ::mooring::Result<::mooring::Value> {
                #encode
            }

            fn from_value(value: ::mooring::ValueRef<'_>) -> ::mooring::Result<Self> {
                #decode
            }
        }
    })
}

fn word(variant: &Variant) -> Result<String> {
    if !matches!(variant.fields, Fields::Unit) {
        return Err(Error::new_spanned(
            variant,
            "a variant with fields cannot be stored as text; mark the field #[mooring(json)]",
        ));
    }
    let mut word = variant.ident.unraw().to_string().to_snake_case();
    for attribute in variant.attrs.iter().filter(|attribute| attribute.path().is_ident("mooring")) {
        attribute.parse_nested_meta(|meta| {
            if !meta.path.is_ident("rename") {
                return Err(meta.error("unknown setting here; known: rename"));
            }
            word = meta.value()?.parse::<LitStr>()?.value();
            Ok(())
        })?;
    }
    Ok(word)
}
