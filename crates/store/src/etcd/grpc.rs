//! Just enough gRPC: one request, and one response or a stream of them.

use std::fmt;
use std::marker::PhantomData;
use std::time::{Duration, Instant};

use bytes::{Buf, BufMut, Bytes, BytesMut};
use h2::client::SendRequest;
use h2::{RecvStream, SendStream};
use http::HeaderMap;
use prost::Message;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::task::AbortHandle;
use tokio_rustls::TlsConnector;

use super::messages::Call;
use crate::limits::MAX_TOTAL_LEN;
use crate::settings::EtcdEndpoint;

/// Whether it is compressed, and its length.
const FRAME_HEAD_LEN: usize = 5;
/// Room for the whole store, sealed, in one response.
const MAX_MESSAGE_LEN: usize = 2 * MAX_TOTAL_LEN;
const WINDOW_LEN: u32 = 4 << 20;
/// For each step of connecting, and each piece of a response.
const SILENCE: Duration = Duration::from_secs(2);

#[derive(Debug, PartialEq)]
pub enum Failure {
    /// A failure that another try, or another member, may not have.
    Transient(String),
    Refusal(String),
}

impl fmt::Display for Failure {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Self::Transient(reason) | Self::Refusal(reason)) = self;
        formatter.write_str(reason)
    }
}

impl<E: std::error::Error> From<E> for Failure {
    fn from(error: E) -> Self {
        let text = error.to_string();
        // For a member that was killed, rustls points to its own manual, which would not help an operator.
        Self::Transient(if text.contains("close_notify") { "it closed the connection".into() } else { text })
    }
}

pub async fn within<T, E>(limit: Duration, work: impl Future<Output = Result<T, E>>) -> Result<T, Failure>
where
    Failure: From<E>,
{
    let outcome = tokio::time::timeout(limit, work).await;
    Ok(outcome.map_err(|_| Failure::Transient("it does not answer, or has no quorum".into()))??)
}

pub struct Connection {
    pub url: String,
    /// How long TCP took to connect.
    pub round_trip: Duration,
    sender: SendRequest<Bytes>,
    driver: AbortHandle,
}

impl Connection {
    pub async fn open(endpoint: &EtcdEndpoint) -> Result<Self, Failure> {
        let start = Instant::now();
        let stream = within(SILENCE, TcpStream::connect(&endpoint.authority)).await?;
        let round_trip = start.elapsed();
        stream.set_nodelay(true)?;
        let (sender, driver) = match &endpoint.tls {
            Some((tls, name)) => {
                let connecting = TlsConnector::from(tls.client.clone()).connect(name.clone(), stream);
                start_http2(within(SILENCE, connecting).await?).await?
            }
            None => start_http2(stream).await?,
        };
        Ok(Self { url: endpoint.to_string(), round_trip, sender, driver })
    }

    pub async fn call<C: Call>(&self, request: &C) -> Result<C::Response, Failure> {
        let mut responses = self.send(request, true).await?;
        let response = loop {
            match responses.buffered()? {
                Some(response) => break response,
                None => within(SILENCE, responses.receive()).await?,
            }
        };
        // Leaving before the trailers would reset the stream, and servers take many resets for an attack.
        within(SILENCE, responses.finish()).await?;
        Ok(response)
    }

    pub async fn stream<C: Call>(&self, request: &C) -> Result<Responses<C::Response>, Failure> {
        self.send(request, false).await
    }

    async fn send<C: Call>(&self, request: &C, is_last: bool) -> Result<Responses<C::Response>, Failure> {
        let head = http::Request::post(format!("{}{}", self.url, C::METHOD))
            .header("content-type", "application/grpc")
            .header("te", "trailers")
            // A member without a leader then refuses at once.
            .header("hasleader", "true")
            .body(())?;
        let (response, mut requests) = within(SILENCE, self.sender.clone().ready()).await?.send_request(head, false)?;
        requests.send_data(frame(request), is_last)?;
        let (head, body) = within(SILENCE, response).await?.into_parts();
        check_status(&head.headers)?;
        if head.status != http::StatusCode::OK {
            return Err(Failure::Transient(format!("it answers with HTTP status {}", head.status)));
        }
        Ok(Responses { body, buffer: BytesMut::new(), _requests: requests, kind: PhantomData })
    }
}

impl Drop for Connection {
    /// A graceful shutdown could wait for ever on a frozen member.
    fn drop(&mut self) {
        self.driver.abort();
    }
}

async fn start_http2(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
) -> Result<(SendRequest<Bytes>, AbortHandle), Failure> {
    let mut builder = h2::client::Builder::new();
    builder.enable_push(false).initial_window_size(WINDOW_LEN).initial_connection_window_size(4 * WINDOW_LEN);
    let (sender, connection) = within(SILENCE, builder.handshake(stream)).await?;
    Ok((sender, tokio::spawn(connection).abort_handle()))
}

pub struct Responses<M> {
    body: RecvStream,
    buffer: BytesMut,
    /// Dropping it would end a watch.
    _requests: SendStream<Bytes>,
    kind: PhantomData<M>,
}

impl<M: Message + Default> Responses<M> {
    /// Nothing is lost if the future is dropped.
    pub async fn next(&mut self) -> Result<M, Failure> {
        loop {
            match self.buffered()? {
                Some(message) => return Ok(message),
                None => self.receive().await?,
            }
        }
    }

    fn buffered(&mut self) -> Result<Option<M>, Failure> {
        Ok(unframe(&mut self.buffer)?.map(M::decode).transpose()?)
    }

    async fn receive(&mut self) -> Result<(), Failure> {
        let Some(piece) = self.body.data().await.transpose()? else {
            return self.finish().await.and(Err(Failure::Transient("it ended the stream".into())));
        };
        self.buffer.extend_from_slice(&piece);
        Ok(self.body.flow_control().release_capacity(piece.len())?)
    }

    async fn finish(&mut self) -> Result<(), Failure> {
        while self.body.data().await.transpose()?.is_some() {}
        self.body.trailers().await?.as_ref().map_or(Ok(()), check_status)
    }
}

fn frame(message: &impl Message) -> Bytes {
    let mut framed = BytesMut::with_capacity(FRAME_HEAD_LEN + message.encoded_len());
    framed.put_u8(0);
    framed.put_u32(message.encoded_len() as u32);
    message.encode(&mut framed).expect("the buffer grows as needed");
    framed.freeze()
}

pub fn unframe(buffer: &mut BytesMut) -> Result<Option<Bytes>, Failure> {
    let Some(&[is_compressed, len @ ..]) = buffer.first_chunk::<FRAME_HEAD_LEN>() else { return Ok(None) };
    let len = u32::from_be_bytes(len) as usize;
    if is_compressed != 0 || len > MAX_MESSAGE_LEN {
        return Err(Failure::Transient("its answer is too long, or not gRPC".into()));
    }
    Ok((buffer.len() >= FRAME_HEAD_LEN + len).then(|| {
        buffer.advance(FRAME_HEAD_LEN);
        buffer.split_to(len).freeze()
    }))
}

fn check_status(headers: &HeaderMap) -> Result<(), Failure> {
    let text = |name| headers.get(name).and_then(|value| value.to_str().ok());
    let reason = |code| text("grpc-message").map_or_else(|| format!("gRPC status {code}"), String::from);
    match text("grpc-status") {
        None | Some("0") => Ok(()),
        // Invalid argument, permission denied, resource exhausted, unimplemented, and unauthenticated.
        Some(code @ ("3" | "7" | "8" | "12" | "16")) => Err(Failure::Refusal(reason(code))),
        Some(code) => Err(Failure::Transient(reason(code))),
    }
}

#[cfg(test)]
mod tests {
    use super::super::messages::Header;
    use super::*;

    #[test]
    fn messages_are_found_however_the_stream_is_cut() {
        let (mut buffer, mut found) = (BytesMut::new(), Vec::new());
        for byte in [0, 300, 7].into_iter().flat_map(|revision| frame(&Header { revision })) {
            buffer.put_u8(byte);
            found.extend(unframe(&mut buffer).unwrap().map(|message| Header::decode(message).unwrap().revision));
        }
        assert_eq!(found, [0, 300, 7]);
    }

    #[test]
    fn what_is_oversized_or_not_grpc_is_refused_before_it_is_read() {
        for start in [&b"\0\xff\xff\xff\xff"[..], b"<html>"] {
            assert!(unframe(&mut start.into()).is_err());
        }
    }
}
