import { promisify } from 'node:util';
import { gunzipSync, gzip } from 'node:zlib';
import { loadUntyped } from './kafkajs.js';

export const COMPRESSION_IDS = { none: 0, gzip: 1, snappy: 2, lz4: 3, zstd: 4 } as const;

interface Snappy {
  compress(source: { buffer: Buffer }): Promise<Buffer>;
  decompress(bytes: Buffer): Promise<Buffer>;
}

type Decompress = (bytes: Buffer) => Uint8Array | Promise<Uint8Array>;

/** The codecs of one client. kafkajs's own table is shared by the whole process, so it is left alone. */
export class Compression {
  private constructor(
    private readonly snappy: Snappy,
    private readonly decompressors: readonly Decompress[],
  ) {}

  static async load(): Promise<Compression> {
    const [createSnappy, lz4, zstd] = (await loadUntyped([
      // @ts-expect-error -- it has no types
      import('kafkajs-snappy'),
      // @ts-expect-error -- it has no types
      import('lz4js'),
      import('fzstd'),
    ])) as [() => Snappy, { decompress: Decompress }, { decompress: Decompress }];
    const snappy = createSnappy();
    return new Compression(snappy, [
      (bytes) => bytes,
      gunzipSync,
      snappy.decompress,
      lz4.decompress,
      zstd.decompress,
    ]);
  }

  compress(kind: 'gzip' | 'snappy', bytes: Buffer): Promise<Buffer> {
    return kind === 'gzip' ? promisify(gzip)(bytes) : this.snappy.compress({ buffer: bytes });
  }

  async decompress(id: number, bytes: Buffer): Promise<Buffer> {
    const decompress = this.decompressors[id];
    if (!decompress) throw new Error(`a batch has the unknown compression ${id}`);
    const plain = await decompress(bytes);
    return Buffer.from(plain.buffer, plain.byteOffset, plain.byteLength);
  }
}
