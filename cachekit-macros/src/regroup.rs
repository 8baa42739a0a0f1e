//! Keeps the expressions that `macro_rules!` passes in together.

use syn::{
    Expr, parse_quote,
    visit_mut::{self, VisitMut},
};

/// `macro_rules!` keeps an `$expr` together with an invisible group, which the compiler ignores once
/// it has been through a procedural macro: `$sum * 2` would change its meaning.
pub(crate) struct Regroup;

impl VisitMut for Regroup {
    fn visit_expr_mut(&mut self, expr: &mut Expr) {
        visit_mut::visit_expr_mut(self, expr);
        if let Expr::Group(group) = expr
            && !matches!(
                *group.expr,
                Expr::Path(_)
                    | Expr::Lit(_)
                    | Expr::Block(_)
                    | Expr::Macro(_)
                    | Expr::Async(_)
                    | Expr::Call(_)
            )
        {
            let inner = &group.expr;
            *expr = parse_quote!((#inner));
        }
    }
}
