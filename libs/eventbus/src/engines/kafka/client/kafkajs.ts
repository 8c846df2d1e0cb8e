import type { Socket } from 'node:net';

// The parts of kafkajs that we use: its connection, with SASL, and its encoders of requests. Its
// producer and consumer can lose and reorder records, so those loops are ours. The paths below are
// not kafkajs's public API, which is why its version is pinned.

export type ApiName =
  | 'ApiVersions'
  | 'CreateTopics'
  | 'DescribeConfigs'
  | 'Fetch'
  | 'GroupCoordinator'
  | 'Heartbeat'
  | 'JoinGroup'
  | 'LeaveGroup'
  | 'ListGroups'
  | 'ListOffsets'
  | 'Metadata'
  | 'OffsetCommit'
  | 'OffsetFetch'
  | 'Produce'
  | 'SyncGroup';

export interface Encoder {
  writeInt16(value: number): this;
  writeInt32(value: number): this;
  writeString(value: string | null): this;
  writeBytes(value: Buffer): this;
}

/** A request, and how to read its answer. `parse` throws the first error that the answer holds. */
export interface Exchange {
  request: { apiKey: number; apiVersion: number; apiName: string; encode(): Promise<Encoder> | Encoder };
  response: { decode(payload: Buffer): unknown; parse(decoded: unknown): unknown };
}

export type ApiVersions = Record<number, { maxVersion: number }>;

export interface RawConnection {
  readonly requestQueue: { pending: unknown[]; scheduleCheckPendingRequests(): void; destroy(): void };
  connect(): Promise<unknown>;
  authenticate(): Promise<void>;
  send(exchange: Exchange): Promise<unknown>;
  processData(data: Buffer): void;
  setVersions(versions: ApiVersions): void;
  setSupportAuthenticationProtocol(isSupported: boolean): void;
}

interface Codec<T> {
  encode(value: T & { version: number }): Buffer;
  decode(bytes: Buffer): T | null;
}

export interface Kafkajs {
  Connection: new (options: {
    socketFactory(options: { onConnect: () => void }): Socket;
    [option: string]: unknown;
  }) => RawConnection;
  Encoder: new (initialSize?: number) => Encoder;
  apiKeys: Record<ApiName, number>;
  requests: Record<
    ApiName,
    { versions: string[]; protocol(choice: { version: number }): (params?: object) => Exchange }
  >;
  createErrorFromCode(code: number): Error;
  MemberMetadata: Codec<{ topics: string[]; userData: Buffer | null }>;
  MemberAssignment: Codec<{ assignment: Record<string, number[]> }>;
}

/** Loads CommonJS modules that have no types, each as its `module.exports`. */
export async function loadUntyped(modules: Promise<unknown>[]): Promise<unknown[]> {
  return (await Promise.all(modules)).map((module) => (module as { default?: unknown }).default ?? module);
}

export async function loadKafkajs(): Promise<Kafkajs> {
  const [Connection, Encoder, apiKeys, ...groups] = await loadUntyped([
    // @ts-expect-error -- it has no types
    import('kafkajs/src/network/connection.js'),
    // @ts-expect-error -- it has no types
    import('kafkajs/src/protocol/encoder.js'),
    // @ts-expect-error -- it has no types
    import('kafkajs/src/protocol/requests/apiKeys.js'),
    // @ts-expect-error -- it has no types
    import('kafkajs/src/protocol/requests/index.js'),
    // @ts-expect-error -- it has no types
    import('kafkajs/src/protocol/error.js'),
    // @ts-expect-error -- it has no types
    import('kafkajs/src/consumer/assignerProtocol.js'),
  ]);
  return Object.assign({ Connection, Encoder, apiKeys }, ...groups) as Kafkajs;
}
