//! `Persistent` and `Embedded` for structs.

use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::ext::IdentExt;
use syn::spanned::Spanned;
use syn::{DeriveInput, Error, Ident, Result};

use crate::members::{self, Member, Role};
use crate::settings::{Place, Settings};

pub(crate) fn derive_embedded(input: &DeriveInput) -> Result<TokenStream> {
    let members = members::read(input)?;
    match members.iter().find(|member| matches!(member.role, Role::Base | Role::Association(..))) {
        Some(member) => Err(Error::new_spanned(
            &member.ident,
            "an embedded value has no base and no associations",
        )),
        None => Ok(members::implement(&input.ident, &members, &quote!(), &quote!())),
    }
}

/// `Storable` and `Persistent`, from the class's name, the fields of its `Shape`, and how it is read.
pub(crate) fn storable(
    name: &Ident,
    class: &TokenStream,
    shape: &TokenStream,
    read: &TokenStream,
) -> TokenStream {
    quote! {
        #[automatically_derived]
        impl ::mooring::Storable for #name {
            const SHAPE: Option<fn() -> &'static ::mooring::__private::Shape> = Some(<Self as ::mooring::Persistent>::static_shape);

            #[inline]
            fn read(row: &mut ::mooring::__private::Reader<'_>) -> ::mooring::Result<Self> {
                #read
            }
        }

        #[automatically_derived]
        impl ::mooring::Persistent for #name {
            const CLASS: &'static str = #class;

            #[inline]
            fn static_shape() -> &'static ::mooring::__private::Shape {
                static SHAPE: ::mooring::__private::Shape = ::mooring::__private::Shape { #shape };
                &SHAPE
            }
        }
    }
}

pub(crate) fn derive(input: &DeriveInput) -> Result<TokenStream> {
    let (name, members, settings) =
        (&input.ident, members::read(input)?, Settings::read(&input.attrs, Place::Class)?);
    if settings.ty.is_some() || settings.has("base") {
        return Err(Error::new_spanned(
            name,
            "a struct extends another by a field marked #[mooring(base)]",
        ));
    }
    let mut bases = members.iter().filter(|member| matches!(member.role, Role::Base));
    let base = bases.next();
    if let Some(second) = bases.next() {
        return Err(Error::new_spanned(&second.ident, "a class extends only one other"));
    }
    let private = quote!(::mooring::__private);
    let (class, list) =
        (settings.class.clone().unwrap_or(name.unraw().to_string()), settings.tokens());
    let (base_type, base_field): (Vec<_>, Vec<_>) =
        base.iter().map(|base| (&base.ty, &base.ident)).unzip();

    let own_rules = settings.has("rules");
    let rules = quote! {
        fn rules() -> Option<#private::RulesOnValues> {
            (#own_rules #(|| <#base_type as #private::Fields>::rules().is_some())*).then_some(#private::rules_on_values::<Self>)
        }
    };
    let fields = members::implement(name, &members, &quote!(class.class(#class, #list);), &rules);
    let base_shape = base_type
        .first()
        .map_or(quote!(None), |base| quote!(Some(<#base as ::mooring::Persistent>::static_shape)));
    let shape = quote! {
        describe: <#name as #private::Fields>::describe,
        base: #base_shape,
        variants: &[],
        rules: <#name as #private::Fields>::rules,
    };
    let storable = storable(
        name,
        &quote!(#class),
        &shape,
        &quote!(<Self as #private::Fields>::read_fields(row)),
    );

    let reread = |member: &Member| {
        let ident = &member.ident;
        match member.role {
            Role::Base => Some(quote!(#private::Object::reread(&mut self.#ident, row)?;)),
            _ => member.read().map(|read| quote!(self.#ident = #read;)),
        }
    };
    let rereads = members.iter().filter_map(reread);
    let links = members.iter().filter(|member| matches!(member.role, Role::Association(..)));
    let (link_names, link_fields): (Vec<_>, Vec<_>) =
        links.map(|member| (&member.name, &member.ident)).unzip();
    let other_link = base_field
        .first()
        .map_or(quote!(None), |base| quote!(#private::Object::link(&mut self.#base, name)));
    // After a base or an embedded value, a field's position is not known here.
    let counted = members.iter().take_while(|it| !matches!(it.role, Role::Base | Role::Embedded));
    let attributes = counted.filter(|member| matches!(member.role, Role::Attribute)).enumerate();
    let lent =
        attributes.filter(|(_, member)| member.is_plain()).map(|(at, Member { ident, ty, .. })| {
            let field = quote_spanned!(ty.span()=> <#ty as ::mooring::Field>);
            quote!(#at => #field::lend(&self.#ident),)
        });
    let [prepare, inspect] = [quote!(prepare), quote!(inspect)]
        .map(|run| if own_rules { quote!(#private::#run(self, event)) } else { quote!(Ok(())) });
    Ok(quote! {
        #fields
        #storable

        #[automatically_derived]
        #[allow(unused_variables, clippy::all)]
        impl #private::Object for #name {
            fn shape(&self) -> Option<&'static #private::Shape> {
                Some(<Self as ::mooring::Persistent>::static_shape())
            }

            fn field(&self, at: usize) -> ::mooring::Result<::mooring::Value> {
                #private::Fields::get(self, at)
            }

            fn lend(&self, at: usize) -> Option<::mooring::ValueRef<'_>> {
                match at {
                    #(#lent)*
                    _ => None,
                }
            }

            fn set_field(&mut self, at: usize, value: ::mooring::ValueRef<'_>) -> ::mooring::Result<()> {
                #private::Fields::set(self, at, value)
            }

            fn reread(&mut self, row: &mut #private::Reader<'_>) -> ::mooring::Result<()> {
                #(#rereads)*
                Ok(())
            }

            fn link(&mut self, name: &str) -> Option<&mut dyn #private::Link> {
                match name {
                    #(#link_names => Some(&mut self.#link_fields),)*
                    _ => #other_link,
                }
            }

            fn prepare(&mut self, event: ::mooring::Event) -> ::mooring::Result<()> {
                #(#private::Object::prepare(&mut self.#base_field, event)?;)*
                #prepare
            }

            fn inspect(&self, event: ::mooring::Event) -> ::mooring::Result<()> {
                #(#private::Object::inspect(&self.#base_field, event)?;)*
                #inspect
            }
        }

        #(
            #[diagnostic::do_not_recommend]
            impl<C> ::mooring::Is<C> for #name where #base_type: ::mooring::Is<C> {}

            #private::submit!(#private::Subclass(<#name as ::mooring::Persistent>::static_shape));
        )*
    })
}
