-- KEYS: the stamps. ARGV: "keep", their least life, then a new token for each. Returns their tokens.
local life, tokens = ARGV[2], {}
for i, stamp in ipairs(KEYS) do
  local token = redis.call('MGET', stamp)[1]
  if not token or #token ~= 16 or string.find(token, '[^0-9a-f]') then
    token = ARGV[i + 2]
    redis.call('SET', stamp, token, 'PX', life)
  elseif redis.call('PTTL', stamp) < tonumber(life) then
    redis.call('PEXPIRE', stamp, life)
  end
  tokens[i] = token
end
return tokens
