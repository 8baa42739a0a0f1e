//! Answering requests, one after another.

use axum::response::Response;
use lapin::{Channel, Connection, message::Delivery, types::ShortString};

use super::message::{message_of, request_of};
use crate::gateway::{
    http::{self, Api},
    meters::Protocol,
    refusal::Cause,
};

pub struct Lane<'a> {
    pub api: &'a Api,
    pub connection: &'a Connection,
    /// Its own, because the broker closes the channel of a reply that it will not take.
    pub replies: Option<Channel>,
}

impl Lane<'_> {
    /// A request is acknowledged only once the broker has its reply.
    pub async fn answer(&mut self, mut delivery: Delivery) -> lapin::Result<()> {
        let response = match request_of(&delivery.properties, std::mem::take(&mut delivery.data)) {
            Ok(request) => self.api.answer(Protocol::Amqp, None, request).await,
            Err(refusal) => http::refusal(refusal),
        };
        let status = response.status();
        let is_settled = match delivery.properties.reply_to() {
            None => status.is_success(),
            Some(queue) => match self.reply(queue, &delivery, response).await {
                Ok(()) => true,
                Err(cause) => {
                    let refusal = Cause::TooLarge
                        .because(format_args!("the broker refused the reply: {cause}"));
                    self.reply(queue, &delivery, http::refusal(refusal)).await.is_ok()
                }
            },
        };
        if is_settled {
            return delivery.ack(Default::default()).await.map(drop);
        }
        // It goes to the queue's dead-letter exchange, if there is one. If the connection is lost, this
        // fails too, and the request comes again.
        delivery.reject(Default::default()).await?;
        tracing::warn!("nobody could be told that a request ended in {status}");
        Ok(())
    }

    async fn reply(
        &mut self,
        queue: &ShortString,
        to: &Delivery,
        response: Response,
    ) -> lapin::Result<()> {
        let (mut properties, body) = message_of(response).await;
        if let Some(id) = to.properties.correlation_id() {
            properties = properties.with_correlation_id(id.clone());
        }
        let channel = match self.replies.take() {
            Some(channel) => channel,
            None => {
                let channel = self.connection.create_channel().await?;
                channel.confirm_select(Default::default()).await?;
                channel
            }
        };
        channel
            .basic_publish(
                ShortString::default(),
                queue.clone(),
                Default::default(),
                &body,
                properties,
            )
            .await?
            .await?;
        self.replies = Some(channel);
        Ok(())
    }
}
