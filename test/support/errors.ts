/** Matches an `EventBusError` with this code, whose message holds each of the texts. */
export function coded(code, ...texts) {
  const message = new RegExp(
    texts.map((text) => `(?=.*${text.replace(/[.*+?^${}()|[\]\\]/g, '\\$&')})`).join(''),
    's',
  );
  return expect.objectContaining({ code, message: expect.stringMatching(message) });
}
