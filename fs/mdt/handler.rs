// SPDX-License-Identifier: GPL-2.0

//! The requests of a metadata target.

use crate::{edit, lookup, queries, Metadata, MetadataTarget};
use ldlm::{
    wire::{LockReply, NO_LOCK},
    Enqueue, Namespace,
};
use libcfs::{
    future::{boxed, boxed_with},
    prelude::*,
};
use ptlrpc::{
    wire::{
        mds::{
            intent::{Intent, Lookup, Open, Outcome},
            Attributes, Close, Reint,
        },
        Opcode, Segments,
    },
    Handler, Incoming, Response,
};
use tgt::Targets;

pub(crate) struct MdtHandler(pub(crate) Arc<Targets<Metadata>>);

impl Handler for MdtHandler {
    async fn handle(&self, request: &Incoming) -> Result<Response> {
        let target = self.0.of(request)?;
        let (target, message) = (&*target, &request.message);
        // Each on the heap, so that no request is as large as all kinds together.
        let work = match request.opcode() {
            Opcode::LDLM_ENQUEUE if ldlm::wire::is_about_file_lock(message) => {
                boxed(Namespace::serve_file_lock(&target.locks, request))
            }
            Opcode::LDLM_ENQUEUE => boxed(enqueue(target, request)),
            Opcode::MDS_REINT => boxed(async move {
                let reint = Reint::decode(message)?;
                Namespace::cancel_early(&target.locks, request, reint.cancels_segment());
                edit::carry_out(target, request, &reint).await
            }),
            Opcode::MDS_CLOSE => {
                boxed(
                    async move { edit::carry_out(target, request, &Close::decode(message)?).await },
                )
            }
            Opcode::MDS_READPAGE => boxed(queries::read_directory(target, request)),
            _ => boxed(async move { queries::answer(target, request).await.map(Response::new) }),
        }?;
        work.await
    }

    /// Lustre's clients cannot do without the handle of an open, which is what it was.
    fn acknowledge_replay(&self, request: &Incoming) -> Result<Response> {
        let is_intent = request.opcode() == Opcode::LDLM_ENQUEUE;
        let Some(Ok(Intent::Open(open))) = is_intent.then(|| Intent::decode(&request.message))
        else {
            return Ok(Response::default());
        };
        let file = Attributes { fid: open.fid, ..Attributes::default() };
        let lock = intent_reply(LockReply::default(), Outcome::OPENED)?;
        without_lock(Open::reply(lock, Some((&file, open.earlier_handle)), b""))
    }
}

async fn enqueue(target: &MetadataTarget, request: &Incoming) -> Result<Response> {
    let enqueue = Enqueue::accept(&target.locks, request)?;
    if !enqueue.has_intent() {
        return boxed_with(|| enqueue.serve())?.await;
    }
    let intent = Intent::decode(&request.message)?;
    let outcome = match &intent {
        Intent::Lookup(lookup) => boxed(lookup::serve(target, request, &enqueue, lookup))?.await,
        Intent::Open(open) => boxed(edit::carry_out(target, request, open))?
            .await
            .map(|plain| lookup::lock_new_file(target, request, &enqueue, open, plain)),
        Intent::Layout => boxed(lookup::serve_layout(target, request, &enqueue))?.await,
    };
    match outcome {
        // These concern the request and not the file, and the RPC layer acts on them.
        Err(ESTALE | ENOTCONN | EINPROGRESS) => outcome,
        Err(error) if !request.is_replay() => {
            let lock = intent_reply(LockReply::default(), Outcome::failure(error))?;
            without_lock(match intent {
                Intent::Lookup(_) => Lookup::reply(lock, None, b""),
                Intent::Open(_) => Open::reply(lock, None, b""),
                Intent::Layout => return Err(error),
            })
        }
        _ => outcome,
    }
}

/// The first segment of the reply to an intent.
pub(crate) fn intent_reply(mut lock: LockReply, outcome: Outcome) -> Result<Segments> {
    lock.intent_results = outcome.0.map(Into::into);
    Segments::of(&lock)
}

pub(crate) fn without_lock(segments: Result<Segments>) -> Result<Response> {
    Ok(Response::new(segments?).with_count(NO_LOCK))
}
