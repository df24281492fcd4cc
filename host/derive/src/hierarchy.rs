//! `Persistent` for an enum over the classes of a hierarchy.

use proc_macro2::TokenStream;
use quote::quote;
use syn::{Data, DeriveInput, Error, Fields, Result};

use crate::persistent::storable;
use crate::settings::{Place, Settings};

pub(crate) fn derive(input: &DeriveInput) -> Result<TokenStream> {
    let (name, private) = (&input.ident, quote!(::mooring::__private));
    let (Data::Enum(data), Some(base)) =
        (&input.data, Settings::read(&input.attrs, Place::Class)?.ty)
    else {
        let how = "name the class that all variants are, as in #[mooring(base = Player)]; to store an enum as text, derive Field";
        return Err(Error::new_spanned(name, how));
    };
    let variant = |variant: &syn::Variant| match &variant.fields {
        Fields::Unnamed(fields) if fields.unnamed.len() == 1 => {
            Ok((variant.ident.clone(), fields.unnamed[0].ty.clone()))
        }
        _ => Err(Error::new_spanned(
            variant,
            "each variant holds one persistent struct, as in `Bowler(Bowler)`",
        )),
    };
    let (variants, types): (Vec<_>, Vec<_>) =
        data.variants.iter().map(variant).collect::<Result<Vec<_>>>()?.into_iter().unzip();
    if variants.is_empty() {
        return Err(Error::new_spanned(name, "needs at least one variant"));
    }
    let shape = quote! {
        describe: <#base as #private::Fields>::describe,
        base: Some(<#base as ::mooring::Persistent>::static_shape),
        variants: &[#(<#types as ::mooring::Persistent>::static_shape,)*],
        rules: || None,
    };
    let text = name.to_string();
    let read = quote! {
        #(if row.is(<#types as ::mooring::Persistent>::static_shape()) {
            return <#types as ::mooring::Storable>::read(row).map(Self::#variants);
        })*
        Err(row.no_variant(#text))
    };
    let storable = storable(name, &quote!(<#base as ::mooring::Persistent>::CLASS), &shape, &read);
    let result = quote!(::mooring::Result);
    let methods = [
        (quote!(shape(&self) -> Option<&'static #private::Shape>), quote!(shape(inner))),
        (quote!(field(&self, at: usize) -> #result<::mooring::Value>), quote!(field(inner, at))),
        (
            quote!(set_field(&mut self, at: usize, value: ::mooring::ValueRef<'_>) -> #result<()>),
            quote!(set_field(inner, at, value)),
        ),
        (
            quote!(reread(&mut self, row: &mut #private::Reader<'_>) -> #result<()>),
            quote!(reread(inner, row)),
        ),
        (
            quote!(link(&mut self, name: &str) -> Option<&mut dyn #private::Link>),
            quote!(link(inner, name)),
        ),
        (
            quote!(prepare(&mut self, event: ::mooring::Event) -> #result<()>),
            quote!(prepare(inner, event)),
        ),
        (
            quote!(inspect(&self, event: ::mooring::Event) -> #result<()>),
            quote!(inspect(inner, event)),
        ),
    ];
    let methods = methods.map(|(signature, call)| quote!(fn #signature { match self { #(Self::#variants(inner) => #private::Object::#call,)* } }));
    Ok(quote! {
        #storable

        #[automatically_derived]
        impl #private::Object for #name {
            #(#methods)*
        }

        #[diagnostic::do_not_recommend]
        impl<C> ::mooring::Is<C> for #name where #base: ::mooring::Is<C> {}
    })
}
